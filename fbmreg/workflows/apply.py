"""`fbmreg apply`."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping as Options
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from fbmreg._runtime.workers import Progress, Workers, working
from fbmreg.cameras.rpc import between_rpcs
from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, carry, header_placement, same_crs, with_vertical
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.geometry.transforms import IDENTITY, Polynomial, pixel_size
from fbmreg.geometry.warping.windows import shown_in
from fbmreg.io.limits import MOST_COARSENING, MOST_GROWTH, MOST_SIDE, require_size
from fbmreg.io.outputs import geotiff
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.outputs.emptiness import Emptiness
from fbmreg.io.paths import PathLike
from fbmreg.io.products.dates import DATE_TAG, date_of_product
from fbmreg.io.products.sources import Source
from fbmreg.io.products.spectrometers import enmap
from fbmreg.io.raster.cubes import Cube
from fbmreg.io.raster.datasets import Raster, window_of
from fbmreg.io.raster.resampler import Resampled, Resampler
from fbmreg.io.stage_files import locations_of
from fbmreg.notices import Code
from fbmreg.records.bands import OtherGrid
from fbmreg.records.choices import RESAMPLINGS
from fbmreg.records.mapping import BandRecord
from fbmreg.records.outcomes import Applied
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.redaction import redacted
from fbmreg.results.conversion import from_record
from fbmreg.results.refusal import require_not_superseded
from fbmreg.results.registration import Registration
from fbmreg.results.solution import Addresses, Paths, Solution, stage_of
from fbmreg.scenes.in_memory import RasterLike, as_file, names_behind
from fbmreg.scenes.provenance import files_of, lasting_path
from fbmreg.scenes.reopening import source_of

_log = logging.getLogger(__name__)

_WINDOW = 512  # whole tiles of the output
_CUBE_WINDOW = 256
_SAME_SWATH_PX = 20  # a raster may have only the polynomial of a swath
_TASK_VALUES = 4_000_000  # source pixels times bands in one task
_INTERLEAVED_TASK_BYTES = 40_000_000


def apply(
    solution: PathLike | Solution,
    file: RasterLike,
    output: PathLike,
    *,
    resampling: str | None = None,
    like: RasterLike | None = None,
    nodata: float | None = None,
    co: Options[str, str] | None = None,
    address: Addresses = None,
    dem: Paths = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Applied:
    """Resample `file`, which shares the moving image's georeferencing, onto the reference, as a GeoTIFF.

    Args:
        solution: What `fine` or `register` wrote or returned.
        file: Any raster of the moving scene, at any resolution: other bands, a mask, a cube. Of a whole product,
            the bands on the matched band's grid. Where the solution has a mapping for each band, a band of the
            same name takes its own, and so do those of a raster with as many.
        output: The GeoTIFF to write.
        resampling: "nearest", "bilinear", "cubic" or "lanczos". By default cubic, and nearest for classes.
        like: A raster whose exact grid the output takes. By default it is aligned with the reference.
        nodata: The fill value of `file`, if its tag is wrong or missing; NaN if it has none.
        co: GDAL's creation options. `{"driver": "COG"}` gives a cloud-optimised file.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        dem: The DEM's files or folder, if they have moved since the solution was made.
        overwrite: Replace earlier outputs.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.

    Returns:
        The path, size and number of bands of what was written, and the resampling that was used.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
    """
    solved, stage_path = stage_of(solution, Solution, address, dem)
    require_not_superseded(stage_path)
    path = Path(output)
    with (
        as_file(file, "file") as name,
        (source := of_moving_scene(name, solved, stage_path)).open(solved.moving.grid.box) as (raster, _),
        working(threads, progress) as workers,
    ):
        said = solved.settings if _is_moving(name, solved, stage_path) else Settings()
        nodata = said.nodata if nodata is None else nodata
        for notice in source.product.notices if source.product else ():
            if notice.code == Code.BANDS_LEFT_OUT:
                _log.warning("%s", printable(notice.text))
        raster.require_whole()
        request = Request.of(source, raster, resampling, like, nodata, co, said.kind)
        check_outputs([path], [stage_path, *names_behind(file, like), *files_of(solved, stage_path)], overwrite)
        return write_registered(path, from_record(solved, stage_path), request, workers)


def of_moving_scene(name: str, solved: Solution, stage_path: Path) -> Source:
    """A raster that a solution is to be used on."""
    source = source_of(solved.moving, name) if _is_moving(name, solved, stage_path) else Source.of(name)
    kinds = {solved.moving.product or "", source.product.kind if source.product else ""}
    if len(kinds) > 1 and all(kind.startswith(enmap.RAW) for kind in kinds):
        raise InputError(f"{name}: its spectrometer has a geometry of its own; register it by itself")
    return source


def _is_moving(name: str, solved: Solution, stage_path: Path) -> bool:
    return redacted(lasting_path(name)) in map(redacted, locations_of(solved.moving, stage_path))


@dataclass(frozen=True)
class Request:
    """What to resample and how, checked before any long work."""

    resampler: Resampler
    resampling: str | None  # as it was asked for
    like: Grid | None
    co: Options[str, str]
    acquired: datetime | None  # by the product's metadata, which do not go with the output

    @classmethod
    def of(
        cls,
        source: Source,
        raster: Raster,
        resampling: str | None,
        like: RasterLike | None,
        nodata: float | None,
        co: Options[str, str] | None,
        kind: str,
    ) -> Request:
        """`raster` is the source, opened. `nodata` and `kind` are what the user said of it."""
        grid = None
        check_request(resampling, co)
        if like is not None:
            with as_file(like, "like") as name, Source.of(name).open(raster.grid.box) as (template, _):
                grid = template.grid
            require_size(f"{name}: asks for", grid.width, grid.height, raster.dataset.count, "give another --like")
        resampler = Resampler.of(raster, resampling, nodata, kind == "heights")
        if co:
            dataset = raster.dataset
            geotiff.try_options(dataset.count, dataset.dtypes[0], resampler.nodata, co, raster)
        return cls(resampler, resampling, grid, co or {}, date_of_product(source.product) if source.product else None)

    def for_raster(self, raster: Raster, nodata: float | None, kind: str) -> Request:
        """The same of another raster of the same source."""
        return replace(self, resampler=Resampler.of(raster, self.resampling, nodata, kind == "heights"))


def check_request(resampling: str | None, co: Options[str, str] | None) -> None:
    if resampling not in (None, *RESAMPLINGS):
        raise InputError(f"there is no resampling {resampling!r}; choose from {', '.join(RESAMPLINGS)}")
    geotiff.is_cog(co or {})


def write_registered(
    path: Path, found: Registration, request: Request, workers: Workers, own: OtherGrid | None = None
) -> Applied:
    """`own` has the records of the request's bands, where those are known to be a product's on another grid."""
    resampler = request.resampler
    source = resampler.source
    dataset = resampler.source.dataset
    nodata = resampler.nodata
    grid, to_reference, ratio = _plan(found, request)
    if not ratio <= MOST_COARSENING:
        raise InputError(
            f"{source.path}: an output pixel would span over {MOST_COARSENING} of its own, or lie where its CRS is not "
            "defined; give another --like"
        )
    stretch = round(ratio, 2) if ratio > 1.5 else 1.0  # a little coarser is not worth blurring for
    side, groups = _task_shape(source, stretch)
    to_moving = onto_moving(source, found.moving.grid)
    pixel = ratio * pixel_size(to_moving, source.grid.box.middle)
    records, unmeasured = (own.bands, own.unmeasured) if own else _records_of(found, source)
    offsets = _band_offsets(records, source, to_moving)
    tasks = [(box, bands) for box in grid.box.tiles(side, side) for bands in groups]

    @lru_cache(2 * workers.count)  # a window's groups of bands follow each other
    def positions(box: Box) -> np.ndarray:
        if grid.swath:
            return to_moving.inverse(found.mapping.inverse(to_reference(centres(box))))
        return shown_in(box, to_reference, found.mapping, to_moving.inverse, pixel)

    def resample(task: tuple[Box, tuple[int, ...]]) -> Resampled:
        return resampler.at(positions(task[0]), task[1], stretch, offsets)

    with geotiff.create(path, grid, dataset.count, dataset.dtypes[0], nodata, request.co, workers.count) as target:
        geotiff.copy_description(source, target)
        for index in unmeasured:
            target.update_tags(index, **geotiff.NOT_MEASURED)
        if request.acquired:
            target.update_tags(**{DATE_TAG: request.acquired.isoformat()})
        emptiness = Emptiness(target, resampler.is_nodata_guessed)
        filled = np.empty(0, bool)
        covered = False
        for (box, bands), done in zip(tasks, workers.map("Resampling", resample, tasks), strict=True):
            covered = covered or done.has_data
            if done.has_data or source.alpha:  # GDAL fills the other windows with nodata, and compresses it only once
                target.write(done.values, list(bands), window=window_of(box))
            if done.has_valid_nodata:
                emptiness.give_up_nodata()
            filled = done.is_filled if bands[0] == 1 else filled & done.is_filled if offsets else filled
            if bands[-1] == dataset.count:
                emptiness.add(box, filled)
        if request.like is not None and not covered:
            raise InputError(f"{source.path}: none of it falls on the grid of --like; give a raster of the same place")
    return Applied(path=path, width=grid.width, height=grid.height, bands=dataset.count, resampling=resampler.method)


def _records_of(found: Registration, source: Raster) -> tuple[Sequence[BandRecord], Sequence[int]]:
    """The records of a raster's bands, if they have their own mappings; and those of them that were not measured.

    A band of a product is known by its name, wherever it is stored. Any other raster must have as many bands.
    """
    check, bands, count = found.band_check, found.bands or [], source.dataset.count
    unmeasured = check.unmeasured if check else [at for at, band in enumerate(bands, 1) if band.borrowed_from]
    grids = [(bands, unmeasured), *((each.bands, each.unmeasured) for each in (check.other_grids if check else ()))]
    by_name = {band.name: (band, at in lacking) for own, lacking in grids for at, band in enumerate(own, 1)}
    names = [band.name for band in source.described.values()]
    is_named = len(by_name) == sum(len(own) for own, _ in grids) and not any(map(str.isdecimal, names))
    if is_named and len(names) == count and by_name.keys() >= set(names):
        return [by_name[name][0] for name in names], [at for at, name in enumerate(names, 1) if by_name[name][1]]
    if len(bands) == count:
        return bands, unmeasured
    if bands:
        message = "%s: has %d band(s), and not the %d that were registered, so it takes the mapping of band %s"
        _log.warning(message, printable(source.path), count, len(bands), found.moving.band_name)
        return [], []
    own_count = check and check.count - sum(len(each.bands) for each in check.other_grids)
    return [], unmeasured if count - bool(source.alpha) == own_count else []


def _band_offsets(bands: Sequence[BandRecord], source: Raster, to_moving: Polynomial) -> list[Transform]:
    """For each of the source's bands, from the matched band's pixel to its own, both counted in the source's pixels."""
    inverses: dict[str, Transform] = {}  # bands that share an offset share its positions too
    keys = [band.model_dump_json(include={"offset", "seam", "field"}) for band in bands]
    for key, band in zip(keys, bands, strict=True):
        inverses[key] = inverses.get(key) or band.build().quick_inverse(source.grid.box, to_moving)
    return [inverses[key] for key in keys]


def _task_shape(source: Raster, stretch: float) -> tuple[int, list[tuple[int, ...]]]:
    """The side of a window, and the bands that are read together. Interleaved bands can only be decoded all at once."""
    bands = source.dataset.indexes
    side = _WINDOW if len(bands) * (_WINDOW * stretch) ** 2 <= _TASK_VALUES else _CUBE_WINDOW
    side = max(min(side, _WINDOW // math.ceil(stretch / 4)), 8)
    size = max(np.dtype(source.dataset.dtypes[0]).itemsize, 2) if isinstance(source, Cube) else 2
    group = max(
        int((_INTERLEAVED_TASK_BYTES / size if source.is_interleaved else _TASK_VALUES) / (side * stretch) ** 2), 1
    )
    return side, [bands[first : first + group] for first in range(0, len(bands), group)]


def _plan(found: Registration, request: Request) -> tuple[Grid, Transform, float]:
    """The output's grid, the reference's pixels that its own lie on, and their size in source pixels."""
    reference = found.reference.grid
    mapping = found.mapping
    source = request.resampler.source
    to_moving = onto_moving(source, found.moving.grid)
    size = pixel_size(lambda points: mapping.smooth.forward(to_moving(points)), source.grid.box.middle)
    if request.like is None:
        footprint = mapping.forward(to_moving(source.grid.box.lattice(257)))
        grid, to_reference = _aligned_grid(reference, source, footprint, size)
    elif request.like.is_placed and reference.is_placed:
        grid = request.like.model_copy(update={"crs": request.like.crs or reference.crs})
        to_reference = partial(carry, source=grid, target=reference)
    elif request.like.box == reference.box:
        grid = request.like
        to_reference = IDENTITY
    else:
        raise InputError("--like and the reference must both be georeferenced, or be of one size; give another --like")
    ratio = pixel_size(to_reference, grid.box.middle) / size
    return grid.model_copy(update={"crs": with_vertical(grid.crs, source.grid.crs)}), to_reference, ratio


def onto_moving(source: Raster, moving: Grid) -> Polynomial:
    grid = source.grid
    # Its RPCs may have been corrected since, or be missing: the pixels are the same.
    is_off_the_map = grid.transform in (None, moving.transform) or (grid.crs is None and moving.transform is None)
    if (moving.rpc or (grid.rpc and moving.crs is None)) and grid.box == moving.box and is_off_the_map:
        return IDENTITY
    if moving.swath or (grid.swath and moving.gcps is None):  # no polynomial leads from other pixels to its own
        if grid.box == moving.box and grid.transform is None and _lies_on(grid, moving):
            return IDENTITY
    elif grid.is_placed and moving.is_placed:
        if grid.rpc and moving.rpc and moving.transform is None:
            placement = between_rpcs(grid.rpc, grid.box, moving.rpc)
        else:
            horizontal = (with_vertical(each.crs, None) for each in (grid, moving))
            placement = header_placement(grid, moving) if same_crs(*horizontal) else None
        if placement is not None and Box.around(placement(grid.box.lattice(3))).within(moving.box).area:
            return placement
    elif grid.box == moving.box:
        return IDENTITY
    raise InputError(
        f"{source.path}: does not share the moving image's georeferencing; give a raster of that scene in its CRS, "
        f"or one of its {moving.width} × {moving.height} pixels with no georeferencing"
    )


def _lies_on(grid: Grid, swath: Grid) -> bool:
    """Whether a raster of a swath's size is of that scene, and not of the next, as far as its header tells."""
    corners = swath.box.lattice(2)
    return not grid.is_placed or bool(np.abs(carry(corners, grid, swath) - corners).max() < _SAME_SWATH_PX)


def _aligned_grid(reference: Grid, source: Raster, footprint: np.ndarray, size: float) -> tuple[Grid, Transform]:
    """Over the moved footprint, with the multiple or fraction of the reference's pixel nearest the source's."""
    subject = f"{source.path}: its output would be"
    remedy = "check the solution, or give --like"
    if not 1 / MOST_SIDE < size < MOST_SIDE or not np.isfinite(footprint).any():
        raise InputError(f"{subject} squashed to nothing, or too large; {remedy}")
    pixel = round(size) if size >= 1 else 1 / round(1 / size)
    # Without georeferencing, the only way to say where the output lies is to start at the reference's corner.
    outline = footprint if reference.is_placed else reference.box.lattice(2)
    box = Box.around(outline / pixel, -1e-6)
    height, width = box.shape
    require_size(subject, width, height, source.dataset.count, remedy)
    if not box.area or (reference.is_placed and box.area > (MOST_GROWTH * sum(source.grid.box.shape)) ** 2):
        raise InputError(f"{subject} {width} × {height} pixels, too large or too small to be meant; {remedy}")
    return reference.part(box, pixel), Polynomial.affine(np.column_stack([np.eye(2), box.corner]) * pixel)
