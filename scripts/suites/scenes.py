"""Simulated 512×512 scenes through the ordinary path: the true errors beside the claimed ones."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import chi2

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.io.outputs import geotiff
from fbmreg.simulation.scenes import similarity, simulate_scene
from suites.parts import UNSEEN_SEEDS, Bench, Case, Cases, Column, Part, in_parallel, rms, solve

BOX = Box(0, 0, 512, 512)
GRID = Grid(width=512, height=512, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
KINDS = {  # largest rotation in degrees, largest error of scale, largest jitter in pixels, correlation
    "shifted": (0, 0, 0, 0.9),
    "much changed, slightly rotated": (0.2, 0.002, 0, 0.5),
    "rotated by any angle, and scaled": (180, 0.03, 0, 0.9),
    "jittery, by up to 1.2 px": (0, 0, 1.2, 0.9),
}


def draw_truth(kind: str, rng: np.random.Generator) -> Transform:
    degrees, scale, jitter_px, _ = KINDS[kind]
    rigid = similarity(BOX, degrees * rng.uniform(-1, 1), 1 + scale * rng.uniform(-1, 1), rng.uniform(-40, 40, 2))
    # On each axis, a wave 150 to 500 pixels long that runs in any direction.
    heights, phases = jitter_px * rng.uniform(0.3, 1, 2), rng.uniform(0, 2 * np.pi, 2)
    angles = rng.uniform(0, np.pi, 2)
    waves = (2 * np.pi / rng.uniform(150, 500, 2) * np.array([np.cos(angles), np.sin(angles)])).T
    return lambda points: rigid(points) + (heights * np.sin(np.tensordot(waves, points, 1).T + phases)).T


def share_in_ellipses(solution: fbmreg.Solution, truth: Transform) -> float:
    """Of the tie points that the fit used, those whose 95% ellipses hold the truth."""
    names = ("mov_col", "mov_row", "ref_col", "ref_row", "std_col", "std_row", "error_correlation")
    used = np.array(
        [[getattr(point, name) for name in names] for point in solution.tiepoints if point.status == "inlier"]
    ).T
    across, down = (used[2:4] - truth(used[:2])) / used[4:6]
    correlation = used[6]
    squares = (across**2 - 2 * correlation * across * down + down**2) / (1 - correlation**2)
    return float(np.mean(squares < chi2.ppf(0.95, 2)))


def attempt(task: tuple[str, int]) -> Case:
    kind, seed = task
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    truth = draw_truth(kind, rng)
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "reference.tif"), Path(folder, "moving.tif")
        for path, values in zip(paths, simulate_scene(BOX.shape, truth, rng, correlation=KINDS[kind][3]), strict=True):
            with geotiff.create(path, GRID, 1, "float32", np.nan, {}) as target:
                target.write(values, 1)
        solution = solve(*paths)
    if solution is None:
        return {"kind": kind, "outcome": "refused"}
    positions = centres(BOX)[:, BOX.holds(truth(centres(BOX)))]
    misses = np.array(solution.to_reference(*positions)) - truth(positions)
    return {
        "kind": kind,
        "outcome": solution.fit.model,
        "error_px": rms(misses),
        "claimed_px": solution.accuracy.model_rms_px,
        "in_ce90": np.mean(np.hypot(*misses) < solution.accuracy.ce90_px),
        "in_ellipses": share_in_ellipses(solution, truth),
    }


def measure(first: int, bench: Bench) -> Iterator[tuple[str, Case]]:
    tasks = [(kind, first + seed) for kind in KINDS for seed in bench.seeds(20, 3)]
    return zip((f"{kind} {seed}" for kind, seed in tasks), in_parallel(attempt, tasks), strict=True)


def row(cases: list[Case]) -> Case:
    errors, claims, in_ce90, in_ellipses = (
        np.array([case[key] for case in cases]) for key in ("error_px", "claimed_px", "in_ce90", "in_ellipses")
    )
    model, times = Counter(case["outcome"] for case in cases).most_common(1)[0]
    return {
        "error_px": rms([errors]),
        "claimed_px": rms([claims]),
        "ratio": rms([errors]) / rms([claims]),
        "worst_ratio": max(errors / claims),
        "in_ce90": in_ce90.mean(),
        "in_ellipses": in_ellipses.mean(),
        "model": f"{model} in {times} of {len(cases)}",
    }


def summarise(cases: Cases) -> Cases:
    registered = [case for case in cases.values() if case["outcome"] != "refused"]
    groups = {kind: [case for case in registered if case["kind"] == kind] for kind in KINDS} | {"all": registered}
    return {name: row(group) for name, group in groups.items() if group}


COLUMNS = (
    Column("error_px", "true", ".4f", "low"),
    Column("claimed_px", "claimed", ".4f"),
    Column("ratio", "ratio", ".2f", 1.0),
    Column("worst_ratio", "worst ratio", ".1f", "low"),
    Column("in_ce90", "positions within CE90", ".0%", 0.9),
    Column("in_ellipses", "tie points in their 95% ellipses", ".1%", 0.95, noise=0.005),
    Column("model", "commonest model"),
)
PARTS = [
    Part("scenes-simulated", partial(measure, 0), "scenes", COLUMNS, summarise),
    Part("scenes-unseen", partial(measure, UNSEEN_SEEDS), "scenes", COLUMNS, summarise, when="full"),
]
