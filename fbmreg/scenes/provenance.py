"""Noting which files a stage was made from, and finding them again unchanged."""

from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import file_digest
from fbmreg.io.paths import rewritten
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.lineage import fingerprints
from fbmreg.io.raster.vectors import is_vector, vector_files
from fbmreg.io.stage_files import locations_of
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import Stage
from fbmreg.records.text import is_utf8
from fbmreg.redaction import is_redacted


def lasting_path(path: str) -> str:
    """From the root. The folder is resolved and the name is not: a link to an archive moves with the user's folder."""

    def from_root(file: str) -> str:
        given = Path(file)
        return str(given.resolve() if given.name in ("", "..") else given.absolute().parent.resolve() / given.name)

    if not is_utf8(lasting := rewritten(path, from_root)):
        raise InputError(f"{lasting}: its name is not UTF-8, so a stage file cannot hold it; rename it")
    return lasting


def file_fingerprints(path: str) -> Generator[str, None, None]:
    """A digest of a mask or a DEM tile, and then any other that an earlier release may have stored."""
    if is_vector(path):
        yield "sha256:" + b"".join(map(file_digest, vector_files(path))).hex()
        return
    with open_raster(path) as raster:
        yield from fingerprints(raster)


def file_fingerprint(path: str) -> str:
    with closing(file_fingerprints(path)) as found:
        return next(found)


def file_record(path: str) -> FileRecord:
    return FileRecord(path=lasting_path(path), fingerprint=file_fingerprint(path))


def files_of(stage: Stage, stage_path: Path) -> list[str]:
    """Wherever the stage's inputs may be now. No output may replace one."""
    masks = stage.reference.mask, stage.moving.mask, stage.reference.stable
    records = [stage.reference, stage.moving, *masks, *stage.dem]
    return [location for record in records if record for location in locations_of(record, stage_path)]


def locate_file(
    record: FileRecord, stage_path: Path, digests: Callable[[str], Generator[str, None, None]] = file_fingerprints
) -> str:
    """Where the file is now, unchanged."""
    if is_redacted(record.path):
        raise InputError(f"{record.path}: its secrets were not stored in {stage_path}; give it again with --address")
    locations = locations_of(record, stage_path)
    if not locations:
        raise InputError(f"{record.path}: is named in {stage_path} but is gone; put it back, or register again")
    for location in locations:
        with closing(digests(location)) as found:
            if record.fingerprint in found:
                return location
    raise InputError(f"{locations[0]}: has changed since {stage_path} was written; register again")
