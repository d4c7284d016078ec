"""`fbmreg apply`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping as Options
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from fbmreg import warp
from fbmreg.choices import RESAMPLINGS
from fbmreg.errors import InputError
from fbmreg.geometry import IDENTITY, Box, Polynomial, Transform, at_centres, pixel_size, to_index
from fbmreg.grid import Grid, carry, place, same_crs
from fbmreg.io import geotiff
from fbmreg.io.fill import holds_classes, untagged_fill
from fbmreg.io.outputs import check_outputs
from fbmreg.io.rasters import Raster, fits, window_of
from fbmreg.io.sources import Source
from fbmreg.io.stages import read_stage
from fbmreg.mapping import Mapping
from fbmreg.results import Applied, Solution
from fbmreg.workers import Progress, Workers
from fbmreg.workflows.inputs import PathLike, working
from fbmreg.workflows.records import files_of
from fbmreg.workflows.terrain import load_mapping

_WINDOW = 512
_TASK_VALUES = 4_000_000  # source pixels times bands in one task
_SMOOTH_STEP = 16
_MOST_OUTPUT_VALUES = 200_000_000_000


def apply(
    solution: PathLike,
    file: PathLike,
    output: PathLike,
    *,
    resampling: str | None = None,
    like: PathLike | None = None,
    nodata: float | None = None,
    co: Options[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Applied:
    """Resample `file`, which shares the moving image's georeferencing, onto the reference, as a GeoTIFF.

    Args:
        solution: The file that `fine` or `register` wrote.
        file: Any raster of the moving scene, at any resolution: other bands, a mask, a cube. Of a whole product,
            the bands on the matched band's grid.
        output: The GeoTIFF to write.
        resampling: "nearest", "bilinear", "cubic" or "lanczos". By default cubic, and nearest for classes.
        like: A raster whose exact grid the output takes. By default it is aligned with the reference.
        nodata: The fill value of `file`, if its tag is wrong or missing.
        co: GDAL's creation options.

    The other options and the errors are those of `register`.
    """
    solved, path = read_stage(Path(solution), Solution), Path(output)
    source = Source.of(os.fspath(file))
    with source.open(solved.moving.grid.box) as (raster, _), working(threads, progress) as workers:
        request = Request.of(raster, resampling, like, nodata, co)
        used = files_of(solved, Path(solution))
        check_outputs([path], [solution, *raster.files, *source.files, *used, *filter(None, [like])], overwrite)
        return write_registered(path, solved, load_mapping(solved, Path(solution)), request, workers)


@dataclass(frozen=True)
class Request:
    """What to resample and how, checked before any long work."""

    source: Raster
    resampling: str
    like: Grid | None
    fill: float | None
    co: Options[str, str]

    @classmethod
    def of(
        cls,
        source: Raster,
        resampling: str | None,
        like: PathLike | None,
        nodata: float | None,
        co: Options[str, str] | None,
    ) -> Request:
        if resampling not in (None, *RESAMPLINGS):
            raise InputError(f"there is no resampling {resampling!r}; choose from {', '.join(RESAMPLINGS)}")
        if len(set(source.dataset.dtypes)) > 1:
            raise InputError(
                f"{source.path}: its bands differ in type, which a GeoTIFF cannot hold; apply to each alone"
            )
        dtype, classes = np.dtype(source.dataset.dtypes[0]), holds_classes(source)
        if nodata is not None and not fits(nodata, dtype):
            raise InputError(f"{source.path}: its type {dtype} cannot hold the nodata value {nodata:g}; give another")
        fill = source.dataset.nodata if nodata is None else nodata
        if fill is None or not fits(fill, dtype):
            fill = None if classes else untagged_fill(source)
        if fill is None and dtype.kind == "f":
            fill = math.nan
        grid = None
        if like is not None:
            with Source.of(os.fspath(like)).open(source.grid.box) as (template, _):
                grid = template.grid
        return cls(source, resampling or ("nearest" if classes else "cubic"), grid, fill, co or {})


def write_registered(path: Path, solution: Solution, mapping: Mapping, request: Request, workers: Workers) -> Applied:
    source, dataset = request.source, request.source.dataset
    grid, to_source, ratio = _plan(solution, mapping, request)
    require_sane_size(path, grid, dataset.count)
    stretch = round(ratio, 2) if ratio > 1.5 else 1.0  # a little coarser is not worth blurring for
    group = max(int(_TASK_VALUES / (min(_WINDOW, grid.width) * _WINDOW * stretch**2)), 1)
    side = max(_WINDOW // math.ceil(stretch / 4), 16)
    groups = [dataset.indexes[first : first + group] for first in range(0, dataset.count, group)]
    moving_px = pixel_size(onto_moving(source, solution.moving.grid), source.grid.box.middle)
    step = smooth_step(mapping, ratio * moving_px)
    tasks = [(box, bands) for box in grid.box.tiles(side, side) for bands in groups]

    @lru_cache(2 * workers.count)  # a window's groups of bands follow each other
    def places(box: Box) -> np.ndarray:
        return at_centres(to_source, box, step)

    def resample(task: tuple[Box, tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray]:
        return _resample(request, places(task[0]), task[1], stretch)

    options = {"num_threads": str(workers.count), **request.co}
    with geotiff.create(path, grid, dataset.count, dataset.dtypes[0], request.fill, options) as target:
        geotiff.copy_description(dataset, target)
        covered = False
        for (box, bands), (values, valid) in zip(tasks, workers.map("Resampling", resample, tasks), strict=True):
            window, covered = window_of(box), covered or bool(valid.any())
            target.write(values, list(bands), window=window)
            if request.fill is None and bands[0] == 1:  # every value is taken, so a mask marks what is empty
                target.write_mask(valid[0], window=window)
        if request.like is not None and not covered:
            raise InputError(f"{source.path}: none of it falls on the grid of --like; give a raster of the same place")
    return Applied(path=path, width=grid.width, height=grid.height, bands=dataset.count, resampling=request.resampling)


def require_sane_size(path: Path, grid: Grid, bands: int) -> None:
    if grid.box.area * bands > _MOST_OUTPUT_VALUES:
        raise InputError(
            f"{path}: would be {grid.width} × {grid.height} pixels, too large to be meant; check the solution"
        )


def smooth_step(mapping: Mapping, pixel: float) -> int:
    """Output pixels between exact evaluations of the mapping. `pixel` is their size, in moving pixels."""
    return int(np.clip(mapping.smooth_px / pixel, 1, _SMOOTH_STEP))


def _resample(
    request: Request, places: np.ndarray, bands: tuple[int, ...], stretch: float
) -> tuple[np.ndarray, np.ndarray]:
    source, fill = request.source, request.fill
    box = Box.around(places, warp.margin(request.resampling, stretch) + 1).within(source.grid.box)
    if box.area:
        values, valid = source.read(bands, box, [] if fill is None else [fill])
        values, valid = warp.resample(values, valid, to_index(places, box), request.resampling, stretch)
    else:
        values = np.zeros((len(bands), *places.shape[1:]), source.dataset.dtypes[0])
        valid = np.zeros(values.shape, bool)
    return warp.mark_missing(values, valid, fill), valid


def _plan(solution: Solution, mapping: Mapping, request: Request) -> tuple[Grid, Transform, float]:
    """The output's grid, the source pixel that each of its pixels shows, and their size in source pixels."""
    reference, source = solution.reference.grid, request.source
    to_moving = onto_moving(source, solution.moving.grid)
    size = pixel_size(lambda points: mapping.level.forward(to_moving(points)), source.grid.box.middle)
    if request.like is None:
        grid, to_reference = _aligned_grid(reference, mapping.forward(to_moving(source.grid.box.lattice(257))), size)
    elif request.like.is_placed and reference.is_placed:
        grid, to_reference = request.like, lambda points: carry(points, grid, reference)
    elif request.like.box == reference.box:
        grid, to_reference = request.like, IDENTITY
    else:
        raise InputError("--like and the reference must both be georeferenced, or be of one size; give another --like")
    return (
        grid,
        lambda points: to_moving.inverse(mapping.inverse(to_reference(points))),
        pixel_size(to_reference, grid.box.middle) / size,
    )


def onto_moving(source: Raster, moving: Grid) -> Polynomial:
    grid = source.grid
    if grid.is_placed and moving.is_placed:
        placement = place(grid, moving) if same_crs(grid.crs, moving.crs) else None
        if placement is not None and Box.around(placement(grid.box.lattice(3))).within(moving.box).area:
            return placement
    elif grid.box == moving.box:
        return IDENTITY
    raise InputError(
        f"{source.path}: does not share the moving image's georeferencing; give a raster of that scene in its CRS, "
        f"or one of its {moving.width} × {moving.height} pixels with no georeferencing"
    )


def _aligned_grid(reference: Grid, footprint: np.ndarray, size: float) -> tuple[Grid, Transform]:
    """Over the moved footprint, with the multiple or fraction of the reference's pixel nearest the source's."""
    pixel = round(size) if size >= 1 else 1 / round(1 / size)
    # Without georeferencing, the only way to say where the output lies is to start at the reference's corner.
    outline = footprint if reference.is_placed else reference.box.lattice(2)
    box = Box.around(outline / pixel, -1e-6)
    return reference.part(box, pixel), Polynomial.affine(np.column_stack([np.eye(2), box.corner]) * pixel)
