"""The two images of a registration, opened afresh or from a stage file."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.image import Image, Remembered
from fbmreg.geometry.pixels import Box
from fbmreg.io.paths import PathLike
from fbmreg.io.products.product import BandInfo
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.band import Band, Reading
from fbmreg.io.raster.datasets import Raster
from fbmreg.io.raster.elevation import dem_files
from fbmreg.io.raster.masks import Masked, Rule, open_mask
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.settings import Settings
from fbmreg.records.stages import Stage
from fbmreg.scenes.bands import choose_bands
from fbmreg.scenes.provenance import file_record, lasting_path, locate_file
from fbmreg.sensor.stripes import Destriped, destripe

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Preparation:
    """What it takes time to work out about a band. It holds no open file, so it can go to another process."""

    fingerprint: str
    mask: FileRecord | None
    reading: Reading
    stripes: tuple[np.ndarray, np.ndarray] | None  # gains and offsets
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
    is_raw: bool
    files: list[PathLike]
    warnings: list[str]


@dataclass(frozen=True)
class Scenes:
    """The two inputs of a registration."""

    reference: Scene
    moving: Scene

    def inputs(self, settings: Settings, *others: PathLike | None) -> list[PathLike]:
        """Every file that a command on these scenes reads, and that no output may replace."""
        return [
            *self.reference.files,
            *self.moving.files,
            *dem_files(settings.dem),
            *filter(None, [settings.gcps, *others]),
        ]


@contextmanager
def open_scenes(
    reference: PathLike, moving: PathLike, settings: Settings, prepared: Prepared | None = None
) -> Iterator[Scenes]:
    """Open two inputs, choose their bands, and make those ready to match, for as long as the block lasts.

    Args:
        reference: The path of a raster or product.
        moving: The same for the moving image.
        settings: The bands, fill values and masks.
        prepared: What earlier calls worked out about this reference. What is missing from it is added.

    Yields:
        The two scenes.

    Raises:
        InputError: An input, a band or a mask cannot be used.
    """
    sources = Source.of(os.fspath(reference)), Source.of(os.fspath(moving))
    bands = choose_bands(*sources, settings)
    with ExitStack() as stack:
        yield Scenes(
            _open_scene(stack, "reference", sources[0], bands[0], settings, {} if prepared is None else prepared),
            _open_scene(stack, "moving", sources[1], bands[1], settings, {}),
        )


def prepare_reference(reference: str, settings: Settings) -> Prepared:
    """For the band that a scene of the same kind would be matched to."""
    source, prepared = Source.of(reference), Prepared()
    band = choose_bands(source, source, settings.model_copy(update={"bidx": None, "wavelength": None}))[0]
    with ExitStack() as stack:
        _open_scene(stack, "reference", source, band, settings, prepared)
    return prepared


def stored_settings(stage: Stage, stage_path: Path) -> Settings:
    """The stage's settings, with the bands that it chose, and its files where they are now."""
    changes: dict[str, Any] = {"dem": tuple(locate_file(tile, stage_path) for tile in stage.dem)}
    for prefix, record in (("ref_", stage.reference), ("", stage.moving)):
        mask = record.mask and locate_file(record.mask, stage_path)
        changes |= {f"{prefix}bidx": record.band, f"{prefix}wavelength": None, f"{prefix}mask": mask}
    return stage.settings.model_copy(update=changes)


@contextmanager
def reopen_scenes(stage: Stage, stage_path: Path, settings: Settings) -> Iterator[Scenes]:
    """The images that a stage file was made from, unchanged since."""
    records = stage.reference, stage.moving
    paths = [locate_image(record, stage_path) for record in records]
    with open_scenes(paths[0], paths[1], settings) as scenes:
        for scene, record in zip((scenes.reference, scenes.moving), records, strict=True):
            if scene.record.grid.box != record.grid.box:
                raise InputError(f"{record.path}: that band lies on another grid; run `fbmreg coarse` again with it")
        yield scenes


def locate_image(record: Input, stage_path: Path) -> str:
    return locate_file(record, stage_path, partial(_fingerprint, record.band))


def _fingerprint(band: int, path: str) -> str:
    source = Source.of(path)
    if band not in source.bands:
        return ""
    with source.open(band) as (raster, _):
        return source.fingerprint(raster, band)


def _open_scene(
    stack: ExitStack, role: str, source: Source, band: BandInfo, settings: Settings, prepared: Prepared
) -> Scene:
    nodata, mask = (settings.nodata, settings.mask) if role == "moving" else (settings.ref_nodata, settings.ref_mask)
    (raster, numbers), product = stack.enter_context(source.open(band.number)), source.product
    raster.require_whole()
    index = numbers.index(band.number) + 1
    is_raw = product.cube is not None if product else settings.raw == role or raster.grid.gcps is not None
    if band.number not in prepared:
        plain = Band.for_matching(raster, index, nodata)
        stripes = _stripes(source, plain) if is_raw and settings.destripe else None
        fingerprint, mask_record = source.fingerprint(raster, band.number), file_record(mask) if mask else None
        prepared[band.number] = Preparation(fingerprint, mask_record, plain.reading, stripes)
    known = prepared[band.number]
    unmasked = Band(raster, index, known.reading)
    image: Image = Destriped(unmasked, *known.stripes) if known.stripes else unmasked
    masks: list[tuple[str, Rule | None]] = [(mask, None)] if mask else []
    if product and product.quality and settings.quality_mask:
        masks.append((str(product.quality[0]), product.quality[1]))
    for path, rule in masks:
        image = Masked.of(image, raster.grid, stack.enter_context(open_mask(path, raster.grid, rule)))
    record = Input(
        path=lasting_path(source.path),
        fingerprint=known.fingerprint,
        band=band.number,
        grid=raster.grid,
        product=product.kind if product else None,
        band_name=band.name,
        wavelength_nm=band.wavelength_nm,
        mask=known.mask,
    )
    files: list[PathLike] = [source.path, *(path for path, _ in masks)]
    warnings = product.warnings if product and settings.quality_mask else []
    bands = {index: source.bands[number] for index, number in enumerate(numbers, 1) if number in source.bands}
    return Scene(record, source, raster, bands, Remembered(image, known.overviews), unmasked, is_raw, files, warnings)


def _stripes(source: Source, band: Band) -> tuple[np.ndarray, np.ndarray]:
    destriped = destripe(band)
    _log.info("%s: stripes removed; dead columns: %s", source.path, destriped.dead_columns or "none")
    return destriped.gains, destriped.offsets
