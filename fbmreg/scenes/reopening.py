"""The two images of a stage file, found and opened again."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fbmreg.errors import InputError
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.fingerprints import Fingerprint
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.settings import Settings
from fbmreg.records.stages import RefusedInputs, Stage
from fbmreg.scenes.heights import shaded_as_found
from fbmreg.scenes.provenance import changed_meanwhile, file_fingerprints, is_unchanged, locate_file
from fbmreg.scenes.radar import taken_as_radar
from fbmreg.scenes.scene import Scenes, open_scenes


def stored_settings(stage: Stage | RefusedInputs, stage_path: Path) -> Settings:
    """The stage's settings, with its files where they are now, and any band that was asked for by its number now."""
    changes: dict[str, Any] = {"dem": tuple(locate_file(tile, stage_path, flag="--dem") for tile in stage.dem)}
    changes["stable"] = stage.reference.stable and locate_file(stage.reference.stable, stage_path)
    for prefix, record in (("ref_", stage.reference), ("", stage.moving)):
        mask = record.mask and locate_file(record.mask, stage_path)
        changes[f"{prefix}mask"] = mask
        if getattr(stage.settings, f"{prefix}bidx") or getattr(stage.settings, f"{prefix}wavelength"):
            band = (
                _band_of(record, source_of(record, locate_image(record, stage_path))) if record.product else record.band
            )
            changes |= {f"{prefix}bidx": band, f"{prefix}wavelength": None}
    # Before release 0.3, false was the default, and said nothing of what the user wanted.
    if stage.settings.each_band is False and stage.fbmreg_version.startswith(("0.1.", "0.2.")):
        changes["each_band"] = None
    return stage.settings.model_copy(update=changes)


@contextmanager
def reopen_scenes(
    stage: Stage | RefusedInputs, stage_path: Path, settings: Settings, all_bands: bool = False
) -> Iterator[Scenes]:
    """The images that a stage file was made from, unchanged since. Each is taken for what it was then."""
    records = stage.reference, stage.moving
    sources = [source_of(record, locate_image(record, stage_path)) for record in records]
    theirs = None if settings.ref_bidx or settings.ref_wavelength else _band_of(records[0], sources[0])
    ours = None if settings.bidx or settings.wavelength else _band_of(records[1], sources[1])
    with open_scenes(sources[0], sources[1], settings, all_bands=all_bands, leading=(theirs, ours)) as scenes:
        for scene, record in zip((scenes.reference, scenes.moving), records, strict=True):
            if scene.record.grid.box != record.grid.box:
                raise InputError(f"{record.path}: that band lies on another grid; run `fbmreg coarse` again with it")
        pairs = zip((scenes.reference, scenes.moving), records, strict=True)
        taken = Scenes(*(taken_as_radar(scene) if record.kind == "radar" else scene for scene, record in pairs))
        yield shaded_as_found(taken, settings, stage.reference.sun, stage.moving.sun)


def locate_image(record: Input, stage_path: Path) -> str:
    return locate_file(record, stage_path, partial(_fingerprints, record))


def source_of(record: Input, path: str) -> Source:
    """What an earlier release took for a plain raster stays one, though this release may know its product."""
    return Source.of(path, as_plain=record.product is None)


def require_unchanged(reference: Input, moving: Input, dem: Sequence[FileRecord]) -> None:
    """Fail if a file was changed while a run read it: the result would be of neither version.

    Raises:
        InputError: One of the images, masks or DEM tiles no longer has the fingerprint that the run took.
    """
    others = filter(None, (reference.mask, reference.stable, moving.mask, *dem))
    now = [(record, _fingerprints(record, record.path)) for record in (reference, moving)]
    for record, found in [*now, *((each, file_fingerprints(each.path)) for each in others)]:
        if not is_unchanged(record, found):
            raise changed_meanwhile(record.path)


def _band_of(record: Input, source: Source) -> int:
    """Its number now. An item's bands may have been numbered otherwise by the release that stored it."""
    is_item = source.product is not None and source.product.item is not None
    named = [number for number, band in source.bands.items() if is_item and band.name == record.band_name]
    return named[0] if len(named) == 1 else record.band


def _fingerprints(record: Input, path: str) -> Generator[Fingerprint, None, None]:
    source = replace(source_of(record, path), part=record.part and record.box)
    if (band := _band_of(record, source)) in source.bands:
        with source.with_only(band).open(band) as (raster, _):
            yield from source.fingerprints(raster, band)
