"""Draw the manual's pictures into docs/pictures/. Those with data in them come from a simulated pair."""

import shutil
import tempfile
from pathlib import Path

import cv2
import matplotlib.pyplot as plt
import numpy as np
import rasterio
from matplotlib.patches import Rectangle
from playwright.sync_api import sync_playwright

import fbmreg
from fbmreg._runtime.workers import Workers
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.pipeline.fragments.refine import refine
from fbmreg.records.settings import Settings
from fbmreg.simulation.scenes import simulate_scene
from fbmreg.workflows.simulate import write_images

FOLDER = Path(__file__).parent.parent / "docs/pictures"
BLUE, ORANGE = "#1f5fa8", "#c8591b"
STEPS = (  # what is done, the package that does it, and what comes out
    ("Locate: find the image to about a pixel", "coarse_stage", "coarse mapping"),
    ("Measure: fragments, then all the ground", "fine_stage, field, tracking", "displacements"),
    ("Choose the datum: which ground is still?", "datum", "still ground"),
    ("Fit a mapping to it; assess its error", "fitting", "mapping and claim"),
    ("Decide", "evidence", "a solution, or a refusal"),
)


def data_path() -> plt.Figure:
    figure, axes = plt.subplots(figsize=(5, 4.8))
    arrow = {"arrowstyle": "-|>", "color": BLUE}
    axes.text(0, 0.75, "reference and moving files", ha="center", color=BLUE, style="italic")
    axes.annotate("", (0, 0.25), (0, 0.68), arrowprops=arrow)
    for number, (action, package, result) in enumerate(STEPS):
        axes.add_patch(Rectangle((-1, -number - 0.27), 2, 0.54, facecolor="#eef3fa", edgecolor=BLUE))
        axes.text(0, -number + 0.04, action, ha="center")
        axes.text(0, -number - 0.18, package, ha="center", family="monospace", size=8, color="#555")
        axes.annotate("", (0, -number - 0.75), (0, -number - 0.27), arrowprops=arrow)
        axes.text(0.06, -number - 0.55, result, color=BLUE, style="italic")
    axes.set(xlim=(-1.1, 1.1), ylim=(-4.8, 0.95))
    axes.axis("off")
    return figure


def errors() -> plt.Figure:
    """Why the mapping is far better than any one tie point."""
    box = Box(0, 0, 300, 300)

    def truth(points: np.ndarray) -> np.ndarray:
        return points + np.array([0.6 * np.sin(points[1] / 35), 0 * points[0]])

    images = simulate_scene(box.shape, truth, np.random.default_rng(0), correlation=0.7)
    fit = refine(*map(ArrayImage, images), Mapping(IDENTITY), Settings(), Workers(), coarse_residual_px=0.5).fit
    points, figure = fit.points[fit.points.inliers], plt.figure(figsize=(8.4, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    left.imshow(images[1], cmap="gray", extent=(0, 300, 300, 0))
    left.quiver(*points.moving, *(points.reference - points.moving), color="#ffb000", angles="xy", scale=14)
    left.set(title="Tie points", xlabel="column", ylabel="row")
    line = np.array([np.full(300, 150.0), np.arange(300.0)])
    fitted, std = fit.mapping.forward(line)[0] - line[0], np.sqrt(fit.errors_at(line).total[0])
    right.plot(points.moving[1], (points.reference - points.moving)[0], ".", color="#999", ms=3, label="tie points")
    right.fill_between(line[1], fitted - 2 * std, fitted + 2 * std, color=BLUE, alpha=0.5, label="mapping ± 2 errors")
    right.plot(line[1], truth(line)[0] - line[0], "--", color=ORANGE, lw=1, label="truth")
    right.set(title="Displacement along the columns", xlabel="row", ylabel="pixels")
    right.legend(frameon=False)
    return figure


def tracking() -> plt.Figure:
    """What `fbmreg demo --glacier` measures."""
    with (
        tempfile.TemporaryDirectory() as folder,
        rasterio.open(fbmreg.demo(folder, glacier=True).tracked.displacement) as cells,
    ):
        bands = dict(zip(cells.descriptions, cells.read(), strict=True))
    east, north, speed, *stds = (bands[name] for name in ("east", "north", "speed", "std_east", "std_north"))
    figure = plt.figure(figsize=(8.4, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(speed), label="m a year")
    rows, cols = np.indices(speed.shape)[:, 2::4, 2::4]
    left.quiver(cols, rows, east[2::4, 2::4], north[2::4, 2::4], color=ORANGE, minlength=0, width=0.005)
    figure.colorbar(right.imshow(np.hypot(*stds), norm="log"), label="m")
    left.set(title="Speed", xticks=[], yticks=[])
    right.set(title="Expected error", xticks=[], yticks=[])
    return figure


def relief() -> plt.Figure:
    figure, axes = plt.subplots(figsize=(6, 2.8))
    x = np.linspace(-0.5, 7, 200)
    axes.fill_between(x, 1.3 * np.exp(-(((x - 4) / 0.7) ** 2)), -0.12, color="#d9cdb4")
    axes.plot([0, 0, np.nan, 4, 4], [3.9, 0, np.nan, 1.3, 0], ":", color="#555")
    axes.plot([0, 4], [3.9, 1.3], color=BLUE, marker="o", markevery=[0])
    axes.plot([4, 6], [1.3, 0], "--", color=BLUE)
    axes.annotate("", (6, -0.3), (4, -0.3), arrowprops={"arrowstyle": "-|>", "color": ORANGE})
    for at, text in {
        (0.2, 3.95): "sensor",
        (0.08, 2.95): "look\nangle",
        (4.08, 0.45): "h",
        (0.08, 0.1): "track",
    }.items():
        axes.text(*at, text)
    axes.text(5, -0.75, "the summit appears h·tan i farther out", ha="center", color=ORANGE)
    axes.set_ylim(-0.9, 4.3)
    axes.axis("off")
    return figure


def cameras() -> plt.Figure:
    """What `--dem` does for a scene with RPCs."""
    figure = plt.figure(figsize=(9.6, 3), layout="constrained")
    hills, *others = figure.subplots(1, 3)
    pixels = centres(Box(20, 20, 280, 280))
    with tempfile.TemporaryDirectory() as folder:
        made = fbmreg.simulate_scene(folder, size=(300, 300), camera="rpc", look=(25, 130), relief=200)
        with rasterio.open(made.dem) as dem:
            heights = dem.read(1)[52:-52, 52:-52]
        for axes, title, dem in zip(others, ("Error without the DEM", "Error with it"), ([], [made.dem]), strict=True):
            solution = fbmreg.register(made.reference, made.moving, folder, dem=dem, max_error=9, overwrite=True)
            errors = np.hypot(*solution.to_reference(*pixels) - made.truth(pixels))
            shown = axes.imshow(errors, norm="log", vmin=0.003, vmax=3)
            axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=others, label="pixels")
    figure.colorbar(hills.imshow(heights, cmap="gist_earth"), label="m")
    hills.set(title="Heights", xticks=[], yticks=[])
    return figure


def photograph_assessment() -> None:
    """Two parts of an assessment's page, side by side, as Chromium shows them."""

    def truth(pixels: np.ndarray) -> np.ndarray:
        return pixels + np.array([0.4 + 0.25 * np.sin(pixels[1] / 14), -0.5 + 0.3 * (pixels[0] > 240)])

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        paths = Path(folder, "reference.tif"), Path(folder, "product.tif")
        write_images(paths, simulate_scene((400, 400), truth, np.random.default_rng(0), pixel=1))
        fbmreg.assess(*paths, folder, max_ce90=30)
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": 800, "height": 900}
        )
        page.goto(Path(folder, "report.html").as_uri())
        figures = [page.locator(".chart").first, *page.locator("figure:has(.plot)").all()]
        scatter, *profiles = (
            cv2.imdecode(np.frombuffer(each.screenshot(), np.uint8), cv2.IMREAD_COLOR) for each in figures
        )
    stacked = np.vstack(profiles)
    margin = len(stacked) - len(scatter)
    scatter = np.pad(scatter, ((margin // 2, margin - margin // 2), (0, 20), (0, 0)), constant_values=255)
    cv2.imwrite(str(FOLDER / "assessment.png"), np.hstack([scatter, stacked]), [cv2.IMWRITE_PNG_COMPRESSION, 9])


if __name__ == "__main__":
    for draw in (data_path, errors, tracking, relief, cameras):
        draw().savefig(FOLDER / f"{draw.__name__.replace('_', '-')}.png", dpi=100, bbox_inches="tight")
    photograph_assessment()
