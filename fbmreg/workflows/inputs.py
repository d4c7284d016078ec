"""The two images of a registration, opened afresh or from a stage file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fbmreg.config import Settings, resolve_settings
from fbmreg.errors import InputError
from fbmreg.image import Image
from fbmreg.io.rasters import Band, Raster, open_raster
from fbmreg.io.stages import places_of
from fbmreg.results import Input, Stage
from fbmreg.workers import Progress, Workers

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Scene:
    record: Input
    raster: Raster
    image: Image


@dataclass(frozen=True)
class Scenes:
    reference: Scene
    moving: Scene

    @property
    def files(self) -> list[str]:
        return self.reference.raster.files + self.moving.raster.files


def settings_from(
    chosen: dict[str, Any], config_file: PathLike | None, preset: str | None, base: Settings | None = None
) -> Settings:
    return resolve_settings(chosen, None if config_file is None else Path(config_file), preset, base)


@contextmanager
def working(threads: int | None, progress: Progress | None) -> Iterator[Workers]:
    """Our threads take whole tasks. BLAS gets one, or it would fight them, and round differently on each machine."""
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    with threadpool_limits(1):
        yield Workers(threads, progress)


@contextmanager
def open_scenes(reference: PathLike, moving: PathLike, settings: Settings) -> Iterator[Scenes]:
    with open_raster(os.fspath(reference)) as first, open_raster(os.fspath(moving)) as second:
        yield Scenes(
            _scene(first, first.choose_band(settings.ref_bidx, "--ref-bidx"), settings.ref_nodata),
            _scene(second, second.choose_band(settings.bidx, "--bidx"), settings.nodata),
        )


@contextmanager
def reopen_scenes(stage: Stage, stage_path: Path, settings: Settings) -> Iterator[Scenes]:
    """The images that a stage file was made from, unchanged since."""
    with ExitStack() as stack:
        yield Scenes(
            _find(stack, stage.reference, stage_path, settings.ref_bidx, "--ref-bidx", settings.ref_nodata),
            _find(stack, stage.moving, stage_path, settings.bidx, "--bidx", settings.nodata),
        )


def _find(
    stack: ExitStack, record: Input, stage_path: Path, band: int | None, option: str, nodata: float | None
) -> Scene:
    places = places_of(record, stage_path)
    if not places:
        raise InputError(
            f"{record.path}: is named in {stage_path} but is gone; put it back, or run `fbmreg coarse` again"
        )
    for place in places:
        raster = stack.enter_context(open_raster(place))
        scene = _scene(raster, raster.choose_band(band or record.band, option), nodata)
        if scene.record.fingerprint == record.fingerprint:
            return scene
    raise InputError(f"{places[0]}: has changed since {stage_path} was written; run `fbmreg coarse` again")


def _scene(raster: Raster, band: int, nodata: float | None) -> Scene:
    path = Path(raster.path)
    # The folder is resolved and the name is not: a link to a shared archive moves with the user's folder.
    where = str(path.absolute().parent.resolve() / path.name) if path.exists() else raster.path
    record = Input(path=where, fingerprint=raster.fingerprint(), band=band, grid=raster.grid)
    return Scene(record, raster, Band.for_matching(raster, band, nodata))
