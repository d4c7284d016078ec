"""The two images of a registration, opened and made ready to match."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fbmreg.geometry.grid import Grid, carry
from fbmreg.geometry.image import Image, Remembered
from fbmreg.geometry.pixels import Box
from fbmreg.io.paths import PathLike
from fbmreg.io.products.dates import acquisition_date
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.band import Band, Reading
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.datasets import Raster, decoding_once
from fbmreg.io.raster.elevation import dem_files
from fbmreg.io.raster.fingerprints import Fingerprint
from fbmreg.io.raster.levels import from_levels, has_levels
from fbmreg.io.raster.values.kinds import ANY_RADAR
from fbmreg.notices import Code, Notice
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.settings import Settings
from fbmreg.records.text import printable
from fbmreg.scenes.bands import Leading, choose_bands
from fbmreg.scenes.masking import MaskChoice, Masking
from fbmreg.scenes.mosaics import around
from fbmreg.scenes.provenance import file_record, lasting_path
from fbmreg.sensor.shading import Hillshade
from fbmreg.sensor.speckle import Logarithm, Logged
from fbmreg.sensor.stripes import Destriped, destripe

_log = logging.getLogger(__name__)

Stripes = tuple[np.ndarray, np.ndarray, bool]  # the fields of a `Destriped`, but for its image


@dataclass(frozen=True)
class Preparation:
    """What it takes time to work out about a band. It holds no open file, so it can go to another process."""

    fingerprint: Fingerprint
    mask: FileRecord | None
    reading: Reading
    stripes: Stripes | None
    masked: dict[str, float] = field(default_factory=dict)  # the share that each mask hides, once it is measured
    overviews: dict[tuple[Box, int], np.ndarray] = field(default_factory=dict)


Prepared = dict[int, Preparation]  # of one image under one set of settings, by band


@dataclass(frozen=True)
class Scene:
    """One open input: its record, its raster, and the band that is matched."""

    record: Input
    source: Source
    raster: Raster  # every band that shares the matched one's grid
    bands: dict[int, BandInfo]  # of those, by their index in the raster
    image: Image  # the matched band, masked and destriped
    unmasked: Band  # with only its fill missing
    masking: Masking
    is_raw: bool
    files: list[PathLike]
    notices: list[Notice]
    shading: Hillshade | None = None  # which `image` is, where the band holds heights
    logarithm: Logarithm | None = None  # which `image` has had, where it is tried as radar
    other_grids: Sequence["Scene"] = ()  # of a product that is to be written, one for the bands on each

    @property
    def pictures(self) -> list[int]:
        """The bands of its raster that may show the ground."""
        own, alpha = self.unmasked.index, self.raster.alpha
        return [at for at, band in self.bands.items() if at == own or (band.use != "empty" and at != alpha)]

    @property
    def names_of_other_grids(self) -> list[str]:
        """Of the files that they are written to, such as registered_20m.tif."""
        names: list[str] = []
        for other in self.other_grids:
            pixel_m = other.record.grid.pixel_m(other.record.grid.box.middle)
            name = f"registered_{float(f'{pixel_m:.2g}'):.10g}m" if pixel_m else "registered_other"
            names.append(f"{name}_{len(names) + 1}.tif" if f"{name}.tif" in names else f"{name}.tif")
        return names

    @property
    def has_other_bands(self) -> bool:
        return len(self.pictures) > 1 or bool(self.other_grids)

    @property
    def is_striped(self) -> bool:
        return _is_striped(self.is_raw, self.record.grid)

    @property
    def is_radar(self) -> bool:
        return (self.record.kind or "").startswith("radar")

    @property
    def with_moving_ground(self) -> Image:
        """As `image`, but not limited to the ground that was given as stable."""
        if not self.masking.choice.stable:
            return self.image
        whole = self.masking.with_moving_ground
        if self.logarithm:
            return Logged(whole, self.logarithm)
        return replace(self.shading, heights=whole) if self.shading else whole

    @property
    def whole(self) -> "Scene":
        """The scene with that image."""
        choice = self.masking.choice._replace(stable=None)
        masking = replace(self.masking, image=self.masking.with_moving_ground, choice=choice)
        return replace(self, image=self.with_moving_ground, masking=masking)


@dataclass(frozen=True)
class Scenes:
    """The two inputs of a registration."""

    reference: Scene
    moving: Scene

    @property
    def are_placed(self) -> bool:
        """Whether both have headers."""
        return self.reference.record.grid.is_placed and self.moving.record.grid.is_placed

    @property
    def may_be_of_one_day(self) -> bool:
        first, second = self.reference.record.acquired, self.moving.record.acquired
        return not (first and second) or first.date() == second.date()

    @property
    def whole(self) -> "Scenes":
        """Not limited to the ground that was given as stable."""
        return replace(self, reference=self.reference.whole) if self.reference.masking.choice.stable else self

    def inputs(self, settings: Settings, *others: PathLike | None) -> list[PathLike]:
        """Every file that a command on these scenes reads, and that no output may replace."""
        own = [*self.reference.files, *self.moving.files]
        return [*own, *dem_files(settings.dem), *filter(None, [settings.gcps, *others])]


@contextmanager
def open_scenes(
    reference: PathLike | Source,
    moving: PathLike | Source,
    settings: Settings,
    prepared: Prepared | None = None,
    all_bands: bool = True,
    leading: Leading = (None, None),
) -> Iterator[Scenes]:
    """Open two inputs, choose their bands, and make those ready to match, for as long as the block lasts.

    Args:
        reference: The path of a raster or product.
        moving: The same for the moving image.
        settings: The bands, fill values and masks.
        prepared: What earlier calls worked out about this reference. What is missing from it is added.
        all_bands: Whether the moving image's other bands are wanted too, even if they must be fetched from a server.
        leading: The numbers of the two bands to locate the pair by, where they have been chosen before.

    Yields:
        The two scenes.

    Raises:
        InputError: An input, a band or a mask cannot be used.
    """
    theirs, ours = (each if isinstance(each, Source) else Source.of(os.fspath(each)) for each in (reference, moving))
    theirs = around(theirs, ours, settings)
    bands = choose_bands(theirs, ours, settings, leading)
    theirs = theirs.with_only(bands[0].number)
    ours = ours if all_bands else ours.with_only(bands[1].number)
    prepared = {} if prepared is None or theirs.is_mosaic else prepared
    has_grids = all_bands and settings.each_band is not False  # they are only written once they have been measured
    with ExitStack() as stack:
        second = _open_scene(stack, "moving", ours, bands[1], settings, {})
        second = replace(second, other_grids=list(_other_grids(stack, second, settings))) if has_grids else second
        first = _open_scene(stack, "reference", theirs, bands[0], settings, prepared, second.record.grid)
        with decoding_once(first.raster, second.raster):
            yield Scenes(first, second)


def prepare_reference(reference: str, settings: Settings) -> Prepared:
    """For the band that a scene of the same kind would be matched to. Of a mosaic, each scene needs its own part."""
    source = Source.of(reference)
    prepared = Prepared()
    if source.is_mosaic:
        return prepared
    band = choose_bands(source, source, settings.model_copy(update={"bidx": None, "wavelength": None}))[0]
    with ExitStack() as stack:
        _open_scene(stack, "reference", source.with_only(band.number), band, settings, prepared)
    return prepared


def _open_scene(
    stack: ExitStack,
    role: str,
    source: Source,
    band: BandInfo,
    settings: Settings,
    prepared: Prepared,
    other: Grid | None = None,
) -> Scene:
    """`other` is the grid of the other image, which lends its CRS to one that has none."""
    nodata = settings.nodata if role == "moving" else settings.ref_nodata
    choice = MaskChoice.of(settings, role)
    raster, numbers = stack.enter_context(source.open(band.number))
    product = source.product
    raster.require_whole()
    notices = (
        [each for each in product.notices if settings.quality_mask or each.code != Code.CLOUDS_NOT_MASKED]
        if product
        else []
    )
    if other and _lies_in_crs_of(raster.grid, other):
        raster.grid = raster.grid.model_copy(update={"crs": other.crs})
        text = f"the {role} has no CRS, so it was taken to be in that of the other image"
        notices.append(Notice(Code.CRS_ASSUMED, text))
    index = numbers.index(band.number) + 1
    is_raw = product.is_raw if product else None
    is_raw = settings.raw == role or raster.grid.gcps is not None if is_raw is None else is_raw
    if is_new := band.number not in prepared:
        plain = Band.for_matching(raster, index, nodata, _kind(settings, role, source, band))
        stripes = _stripes(source, plain) if _is_striped(is_raw, raster.grid) and settings.destripe else None
        fingerprint = next(source.fingerprints(raster, band.number))
        mask = file_record(choice.path) if choice.path else None
        prepared[band.number] = Preparation(fingerprint, mask, plain.reading, stripes)
    known = prepared[band.number]
    unmasked = Band(raster, index, known.reading)
    qualities = product.qualities if product and settings.quality_mask else ()
    destriped = Destriped(unmasked, *known.stripes) if known.stripes else unmasked
    masking = Masking.of(stack, destriped, raster, choice, qualities)
    if is_new:
        known.masked.update(masking.shares(unmasked))
    record = Input(
        path=lasting_path(source.path),
        fingerprint=known.fingerprint.contents,
        supplement=known.fingerprint.supplement,
        band=band.number,
        grid=raster.grid,
        product=product.kind if product else None,
        band_name=band.name,
        wavelength_nm=band.wavelength_nm and round(band.wavelength_nm, 1),
        mask=known.mask,
        stable=file_record(choice.stable) if choice.stable else None,
        acquired=acquisition_date(source, raster, index),
        masked=known.masked,
        part=source.part,
        kind=None if known.reading.kind in ("plain", "heights") else known.reading.kind,
    )
    files: list[PathLike] = [source.path, *(each.mask.path for each in masking.masks.values())]
    bands = {index: source.bands[number] for index, number in enumerate(numbers, 1) if number in source.bands}
    shortcut = partial(from_levels, unmasked, list(masking.masks.values()))
    image = Remembered(masking.image, known.overviews, shortcut if has_levels(unmasked) and not known.stripes else None)
    return Scene(record, source, raster, bands, image, unmasked, masking, is_raw, files, notices)


def _other_grids(stack: ExitStack, scene: Scene, settings: Settings) -> Iterator[Scene]:
    """The rest of a product's bands. They are only compared with its own, on ground that needs no mask."""
    source = scene.source
    left = sorted(source.bands.keys() - {band.number for band in scene.bands.values()}) if source.whole_product else []
    while left:
        band = min((source.bands[number] for number in left), key=lambda each: each.use != "good")
        raster, numbers = stack.enter_context(source.open(band.number))
        raster.require_whole()
        bands = {index: source.bands[number] for index, number in enumerate(numbers, 1)}
        kind = _kind(settings, "moving", source, band)
        own = Band.for_matching(raster, numbers.index(band.number) + 1, settings.nodata, kind)
        record = scene.record.model_copy(update={"band": band.number, "band_name": band.name, "grid": raster.grid})
        yield Scene(record, source, raster, bands, own, own, Masking.none(own), scene.is_raw, [], [])
        left = [number for number in left if number not in numbers]


def _is_striped(is_raw: bool, grid: Grid) -> bool:
    """Whether its detectors are as they were read out. A product with RPCs has been calibrated and merged."""
    return is_raw and grid.rpc is None


def _kind(settings: Settings, role: str, source: Source, band: BandInfo) -> str:
    kind = settings.kind if role == "moving" else settings.ref_kind
    if kind == "auto" and source.product and source.product.kind == "radar":
        return ANY_RADAR
    return "plain" if kind == "auto" and band.wavelength_nm else kind


def _lies_in_crs_of(grid: Grid, other: Grid) -> bool:
    """Whether a grid with no CRS, as from a world file, has coordinates that put it on the other."""
    can_borrow = grid.crs is None and other.crs is not None and grid.is_placed and other.is_placed
    return can_borrow and bool(grid.box.under(other.box, lambda points: carry(points, other, grid)).area)


def _stripes(source: Source, band: Band) -> Stripes:
    destriped = destripe(band, source.has_detectors_in_rows)
    _log.info("%s: stripes removed; dead detectors: %s", printable(source.path), destriped.dead_detectors or "none")
    return destriped.gains, destriped.offsets, destriped.is_by_rows
