"""`fbmreg export`."""

import logging
import math
from collections.abc import Mapping as Options
from pathlib import Path

import numpy as np

from fbmreg._runtime.workers import Progress, Workers, working
from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, reproject, with_vertical
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import Polynomial, at_centres, pixel_size
from fbmreg.geometry.warping.windows import smooth_step
from fbmreg.io.control_points import as_qgis_sees, write_qgis_points
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.outputs.copies import write_copy, write_vrt
from fbmreg.io.paths import PathLike
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import Raster, window_of
from fbmreg.records.base import rounded
from fbmreg.records.choices import EXPORTS
from fbmreg.records.outcomes import Exported
from fbmreg.results.conversion import from_record
from fbmreg.results.refusal import require_not_superseded
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Addresses, Paths, Solution, stage_of
from fbmreg.scenes.in_memory import RasterLike, as_file, names_behind, require_file
from fbmreg.scenes.provenance import files_of
from fbmreg.scenes.reopening import locate_image
from fbmreg.workflows.apply import of_moving_scene, onto_moving
from fbmreg.workflows.export_rpc import corrected_rpc

_log = logging.getLogger(__name__)

_MOST_POINTS = 10_000  # a GeoTIFF's header holds few more
_AFFINE_PX = 0.01  # the most that a header may miss the mapping by
_BANDS = ("col_shift", "row_shift", "expected_error")


def export(
    solution: PathLike | Solution,
    output: PathLike,
    *,
    format: str,
    file: RasterLike | None = None,
    measured: bool = False,
    co: Options[str, str] | None = None,
    address: Addresses = None,
    dem: Paths = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Exported:
    """Write a solution in a form that other programs use. Nothing is resampled.

    Args:
        solution: What `fine` or `register` wrote or returned.
        output: The file to write. For a raster with new georeferencing, a name that ends in .vrt gives a VRT.
        format: "gcps" for the raster with control points that gdalwarp reads; "qgis" for the same points as a file
            for QGIS's georeferencer; "displacement" for a GeoTIFF of each moving pixel's correction and expected
            error; "header" for the raster with a corrected transform, which needs an affine mapping; "rpc" for the
            raster with corrected RPCs, which needs a solution that was made with a DEM.
        file: Another raster of the moving scene, as for `apply`. By default, the moving image.
        measured: Put control points where they were matched, noise and all, and not where the mapping puts them.
        co: GDAL's creation options for a GeoTIFF.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        dem: The DEM's files or folder, if they have moved since the solution was made.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.

    Returns:
        The path and format of what was written, the number of control points in it, and what RPCs miss by.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    if format not in EXPORTS:
        raise InputError(f"there is no export format {format!r}; choose from {', '.join(EXPORTS)}")
    if (measured and format not in ("gcps", "qgis")) or (file is not None and format == "displacement"):
        raise InputError(f"the {format} format takes no {'--measured' if measured else '--file'}; leave it out")
    solved, stage_path = stage_of(solution, Solution, address, dem)
    require_not_superseded(stage_path)
    path = Path(output)
    if solved.mapping.bands:
        message = "An export holds one mapping, that of band %s; `fbmreg apply` uses each band's."
        _log.warning(message, solved.moving.band_name)
    inputs: list[PathLike] = [stage_path, *files_of(solved, stage_path)]
    if format == "displacement":
        check_outputs([path], inputs, overwrite)
        with working(threads, progress) as workers:
            _write_displacement(path, from_record(solved, stage_path), co or {}, workers)
        return Exported(path=path, format=format)

    raster_like = locate_image(solved.moving, stage_path) if file is None else file
    raster_like = require_file(raster_like, "file") if path.suffix.lower() == ".vrt" else raster_like
    with (
        as_file(raster_like, "file") as name,
        (source := of_moving_scene(name, solved, stage_path)).open(solved.moving.grid.box) as (raster, _),
    ):
        check_outputs([path], [*inputs, *names_behind(raster_like)], overwrite)
        raster.require_whole()
        found = from_record(solved, stage_path)
        to_moving = onto_moving(raster, found.moving.grid)
        if format == "header":
            _write_raster(path, source, raster, _fixed_grid(stage_path, found, raster, to_moving), co or {})
            return Exported(path=path, format=format)
        if format == "rpc":
            rpc, rms_px, largest_px = corrected_rpc(found, raster.grid.box, to_moving, stage_path)
            _write_raster(
                path, source, raster, Grid(width=raster.grid.width, height=raster.grid.height, rpc=rpc), co or {}
            )
            if (
                rms_px * pixel_size(found.mapping.smooth.placement, found.moving.grid.box.middle)
                > found.accuracy.model_rms_px
            ):
                message = "The RPCs miss the solution by %.2g px RMS, more than its own error; `fbmreg apply` does not."
                _log.warning(message, rms_px)
            return Exported(path=path, format=format, miss_rms_px=rounded(rms_px), miss_max_px=rounded(largest_px))
        moving, matched = _control_points(found, measured)
        reference = solved.reference.grid
        pixels = to_moving.inverse(moving)
        if format == "qgis":
            on_map = reference.on_map(matched) if reference.is_placed else as_qgis_sees(reference)(matched)
            write_qgis_points(path, pixels, on_map, raster.grid, reference.crs)
        else:
            gcps = np.concatenate([pixels, reference.on_map(matched)]).T.tolist()
            crs = with_vertical(reference.crs, raster.grid.crs)
            grid = Grid(width=raster.grid.width, height=raster.grid.height, crs=crs, gcps=gcps)
            _write_raster(path, source, raster, grid, co or {})
    return Exported(path=path, format=format, points=moving.shape[1])


def _control_points(found: Registration, measured: bool) -> tuple[np.ndarray, np.ndarray]:
    points = found.points
    followed = points.inliers | (points.moved & (found.mapping.flow is not None))
    used = points[followed][:: math.ceil(followed.sum() / _MOST_POINTS)]
    return used.moving, used.reference if measured else found.mapping.forward(used.moving)


def _write_raster(path: Path, source: Source, raster: Raster, grid: Grid, options: Options[str, str]) -> None:
    if path.suffix.lower() == ".vrt":
        if source.whole_product:
            raise InputError(f"{source.path}: is a product, which a VRT cannot point to; write a .tif, or give --file")
        write_vrt(path, raster.path, grid)
    elif len(set(raster.dataset.dtypes)) > 1:
        raise InputError(f"{source.path}: its bands differ in type, which a GeoTIFF cannot hold; write a .vrt")
    else:
        write_copy(path, raster, grid, options)


def _fixed_grid(stage_path: Path, found: Registration, raster: Raster, to_moving: Polynomial) -> Grid:
    """In the raster's own CRS if the mapping is affine there, or else in the reference's."""
    reference = found.reference.grid
    mapping = found.mapping
    own = raster.grid
    if not reference.is_placed:
        raise InputError(f"{stage_path}: its reference has no georeferencing to pass on; use `fbmreg apply`")
    pixels = own.box.lattice(129).reshape(2, -1)
    positions = reference.on_map(mapping.forward(to_moving(pixels)))
    misses = []
    for crs in dict.fromkeys([own.crs if own.crs and reference.crs else reference.crs, reference.crs]):
        x, y = reproject(positions, reference.crs, crs)
        grid = Grid(width=own.width, height=own.height, crs=with_vertical(crs, own.crs))
        if not np.isfinite([x, y]).all():
            continue
        target = np.array([grid.unwrapped(x, own.to_map()(pixels[:, 0])[0] if crs == own.crs else x[0]), y])
        fitted = Polynomial.through(pixels, target, 1)
        scale = pixel_size(lambda points: mapping.smooth.forward(to_moving(points)), own.box.middle)
        misses.append(scale * np.hypot(*(fitted.inverse(target) - pixels)).max())
        if misses[-1] <= _AFFINE_PX:
            matrix = np.column_stack([fitted.coefficients[:, 1:] / fitted.unit, fitted(np.zeros(2))])
            return grid.model_copy(update={"transform": tuple(matrix.ravel().tolist())})
    if not misses:
        raise InputError(f"{stage_path}: a part of its image has no place on the reference's map; use `fbmreg apply`")
    raise InputError(
        f"{stage_path}: its mapping is not affine, so a header would be up to {min(misses):.2g} px "
        "wrong; use `fbmreg apply`, or register with --model affine"
    )


def _write_displacement(path: Path, found: Registration, options: Options[str, str], workers: Workers) -> None:
    grid = found.moving.grid
    mapping = found.mapping
    errors = found.error_map
    header = mapping.header
    step = smooth_step(mapping, 1)

    def bands(box: Box) -> np.ndarray:
        shifts = at_centres(lambda points: mapping.forward(points) - header.forward(points), box, step)
        return np.array([*shifts, errors.at(centres(box)) if errors else np.full(box.shape, np.nan)], np.float32)

    boxes = list(grid.box.tiles(512, 512))
    with geotiff.create(path, grid, 3, "float32", math.nan, options, workers.count) as target:
        target.descriptions = _BANDS
        target.units = ["reference pixel"] * len(_BANDS)
        for box, values in zip(boxes, workers.map("Writing", bands, boxes), strict=True):
            target.write(values, window=window_of(box))
