"""`fbmreg simulate`."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from fbmreg.errors import InputError
from fbmreg.estimators.fragment import crlb
from fbmreg.estimators.pair import Rst, as_rst
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.transforms import IDENTITY, Polynomial, jacobian
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import check_outputs, staged, together, write_text
from fbmreg.io.paths import PathLike
from fbmreg.records.choices import CAMERAS
from fbmreg.simulation.cameras import Viewpoint, hills
from fbmreg.simulation.fragments import PAPER_TEST_POINTS
from fbmreg.simulation.scenes import similarity
from fbmreg.simulation.scenes import simulate_scene as draw_scene

_SIDES = (64, 4096)  # the ground is held in memory, nine samples to a pixel
_MOST_FRAGMENTS = 100_000
_DEM_MARGIN_PX = 32


@dataclass(frozen=True)
class SimulatedScene:
    """What `simulate_scene` wrote.

    Attributes:
        reference: The path of the reference.
        moving: The path of the moving image.
        dem: The path of the heights, if there is a camera.
    """

    reference: Path
    moving: Path
    truth: Polynomial | Transform
    """Call it with (col, row) of moving pixels, shaped (2, ...), for where they lie in the reference."""
    dem: Path | None = None


@dataclass(frozen=True)
class SimulatedFragments:
    """What `simulate_fragments` drew.

    Attributes:
        moving: The moving fragments.
        rst: The true (Δt, Δs, α in degrees, Δr) of every pair, as in Eq. 1.
    """

    reference: np.ndarray
    """Shaped (count, side, side), as is `moving`. Both have noise of standard deviation 1."""
    moving: np.ndarray
    rst: Rst
    bound: Rst
    """What `crlb` gives for them."""


def simulate_scene(
    out_dir: PathLike,
    *,
    size: tuple[int, int] = (512, 512),
    shift: tuple[float, float] = (3.3, -2.25),
    rotation: float = 0,
    scale: float = 1,
    hurst: float = 0.65,
    correlation: float = 0.9,
    noise: tuple[float, float] = (8, 0.25),
    camera: str | None = None,
    look: tuple[float, float] = (20, 130),
    relief: float = 150,
    seed: int = 0,
    overwrite: bool = False,
) -> SimulatedScene:
    """Write `reference.tif`, `moving.tif` and `truth.json`: a pair whose moving header is wrong by a known amount.

    Args:
        out_dir: The folder to write them to.
        size: Width and height, in pixels, from 64 to 4096.
        shift: (col, row) in pixels. A moving pixel is rotated and scaled about the middle, then shifted by this, to
            give its true position in the reference.
        rotation: In degrees, clockwise.
        scale: The side of a moving pixel, in reference pixels.
        hurst: The roughness of the ground: near 0 is rough, near 1 smooth.
        correlation: Between the two images' ground, from −1 to 1.
        noise: σ_SI and σ_SD of Eq. 10, in counts. The images have 5000 ± 800.
        camera: Shows the moving image over hills, which are written to `dem.tif`. "rpc" is a satellite whose image has
            only RPCs; "parallel" rays and a "frame" camera give an image that is mapped as if the ground were level.
            The shift, rotation and scale then hold for ground at the mean height.
        look: The camera's angle off nadir, up to 45, and the azimuth that it looks towards, in degrees.
        relief: The standard deviation of the hills, in metres, up to 300. A pixel is 30 m.
        seed: Chooses the ground and the noise.
        overwrite: Replace earlier outputs.

    Returns:
        The two paths, and the true mapping.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    _require("size", size, *_SIDES)
    _require("shift", shift, -min(size) / 2, min(size) / 2)
    _require("rotation", rotation, -360, 360)
    _require("scale", scale, 0.25, 4)
    _require("noise", noise, 0, 1000)
    _require_texture(hurst, correlation, seed)
    _require("the look angle", look[0], 0, 45)
    _require("the look's azimuth", look[1], -360, 360)
    _require("relief", relief, 0, 300)
    if camera not in (None, *CAMERAS):
        raise InputError(f"there is no camera {camera!r}; choose from {', '.join(CAMERAS)}")
    paths = [
        Path(out_dir) / name for name in ("reference.tif", "moving.tif", "truth.json", *["dem.tif"] * bool(camera))
    ]
    check_outputs(paths, [], overwrite)
    level, rng = similarity(Box.of(size[::-1]), rotation, scale, shift), np.random.default_rng(seed)
    grid = _grid(size[::-1])
    truth: Polynomial | Transform = level
    header = grid
    if camera:
        heights = hills(grid.box.grown(_DEM_MARGIN_PX), relief, rng)
        viewpoint = Viewpoint.of(camera, grid, *look)
        truth = lambda pixels: viewpoint.ground(level(pixels), heights)  # noqa: E731
        if camera == "rpc":
            header = Grid(width=grid.width, height=grid.height, rpc=viewpoint.rpc(grid.box, IDENTITY, heights))
    pixel = scale if camera else None  # slopes change the pixels' size from one to the next
    images = draw_scene(size[::-1], truth, rng, pixel=pixel, hurst=hurst, correlation=correlation, noise=noise)
    matrix = np.column_stack([jacobian(level, np.zeros(2)), level(np.zeros(2))])
    record = {"format_version": 1, "moving_to_reference": matrix.round(10).tolist(), "shift_px": shift}
    record |= {"rotation_deg": rotation, "scale": scale, "hurst": hurst, "correlation": correlation}
    record |= {"camera": camera, "look_deg": look, "relief_m": relief} if camera else {}
    with together():
        if camera:
            with geotiff.create(paths[3], grid.part(heights.region, 1), 1, "float32", None, {}) as target:
                target.write(heights.values, 1)
        write_images(paths[:2], images, (grid, header))
        write_text(paths[2], json.dumps(record | {"noise": noise, "seed": seed}, default=lambda x: x.tolist()) + "\n")
    return SimulatedScene(paths[0], paths[1], truth, paths[3] if camera else None)


def write_images(paths: Sequence[Path], images: Sequence[np.ndarray], grids: Sequence[Grid] = ()) -> None:
    """As counts of 16 bits; by default on one grid of 30 m."""
    for path, values, grid in zip(paths, images, grids or [_grid(each.shape) for each in images], strict=True):
        with geotiff.create(path, grid, 1, "uint16", 0, {}) as target:
            target.write(np.nan_to_num(values.clip(1, 65535)).round().astype(np.uint16), 1)


def _grid(shape: tuple[int, ...]) -> Grid:
    return Grid(width=shape[1], height=shape[0], crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))


def simulate_fragments(
    output: PathLike | None = None,
    *,
    count: int = 100,
    test_point: int = 1,
    rst: Rst | None = None,
    hurst: float | None = None,
    correlation: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> SimulatedFragments:
    """Draw pairs of fBm fragments at one of the paper's ten test points (Table 1).

    Args:
        output: An `.npz` file to save them in, if any.
        count: How many pairs to draw.
        test_point: From 1 to 10.
        rst: (Δt, Δs, α in degrees, Δr) of Eq. 1, in place of the test point's.
        hurst: The Hurst exponent, in place of the test point's.
        correlation: Between the two textures, in place of the test point's.
        seed: Chooses the textures and the noise.
        overwrite: Replace an earlier output.

    Returns:
        The fragments, shaped (count, side, side), their true geometry, and the bound on its error.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    _require("count", count, 1, _MOST_FRAGMENTS)
    _require("test_point", test_point, 1, len(PAPER_TEST_POINTS))
    changes = {"rst": rst, "hurst": hurst, "correlation": correlation}
    case = replace(PAPER_TEST_POINTS[test_point - 1], **{key: x for key, x in changes.items() if x is not None})  # type: ignore[arg-type]
    _require_texture(case.hurst, case.correlation, seed)
    _require("rst", case.rst, -360, 360)
    _require("the scale in rst", case.rst[-1], 0.25, 4)
    if output is not None:
        check_outputs([Path(output)], [], overwrite)
    bound = crlb(**asdict(case))
    reference, moving = map(np.array, zip(*islice(case.draw(np.random.default_rng(seed)), count), strict=True))
    if output is not None:
        with staged(Path(output)) as temporary, temporary.open("wb") as file:
            np.savez(file, reference=reference, moving=moving, bound=bound, **asdict(case))
    return SimulatedFragments(reference, moving, as_rst(np.array(case.rst)), bound)


def _require_texture(hurst: float, correlation: float, seed: int) -> None:
    _require("hurst", hurst, 0.01, 0.99)
    _require("correlation", correlation, -1, 1)
    _require("seed", seed, 0, math.inf)


def _require(name: str, value: float | tuple[float, ...], lowest: float, highest: float) -> None:
    if not all(lowest <= each <= highest for each in np.ravel(value)):
        raise InputError(f"{name} must be from {lowest:g} to {highest:g}; got {value}")
