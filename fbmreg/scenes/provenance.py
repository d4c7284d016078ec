"""Noting which files a stage was made from, and finding them again unchanged."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.paths import rewritten
from fbmreg.io.raster.datasets import file_digest, open_raster
from fbmreg.io.raster.polygons import is_geojson
from fbmreg.io.stage_files import locations_of
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import Stage
from fbmreg.records.text import is_utf8


def lasting_path(path: str) -> str:
    """From the root. The folder is resolved and the name is not: a link to an archive moves with the user's folder."""

    def from_root(file: str) -> str:
        given = Path(file)
        return str(given.resolve() if given.name in ("", "..") else given.absolute().parent.resolve() / given.name)

    if not is_utf8(lasting := rewritten(path, from_root)):
        raise InputError(f"{lasting}: its name is not UTF-8, so a stage file cannot hold it; rename it")
    return lasting


def file_fingerprint(path: str) -> str:
    if is_geojson(path):
        return "sha256:" + file_digest(Path(path)).hex()
    with open_raster(path) as raster:
        return raster.fingerprint()


def file_record(path: str) -> FileRecord:
    return FileRecord(path=lasting_path(path), fingerprint=file_fingerprint(path))


def files_of(stage: Stage, stage_path: Path) -> list[str]:
    """Wherever the stage's inputs may be now. No output may replace one."""
    records = [stage.reference, stage.moving, stage.reference.mask, stage.moving.mask, *stage.dem]
    return [location for record in records if record for location in locations_of(record, stage_path)]


def locate_file(record: FileRecord, stage_path: Path, fingerprint: Callable[[str], str] = file_fingerprint) -> str:
    locations = locations_of(record, stage_path)
    if not locations:
        raise InputError(f"{record.path}: is named in {stage_path} but is gone; put it back, or register again")
    for location in locations:
        if fingerprint(location) == record.fingerprint:
            return location
    raise InputError(f"{locations[0]}: has changed since {stage_path} was written; register again")
