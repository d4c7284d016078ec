"""Noting which files a stage was made from, and finding them again unchanged."""

import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.digests import file_digest
from fbmreg.io.paths import PathLike, rewritten
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.elevation import dem_files
from fbmreg.io.raster.fingerprints import Fingerprint, fingerprints
from fbmreg.io.raster.vectors import is_vector, vector_files
from fbmreg.io.stage_files import AnyStage, locations_of
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import RefusedInputs, Stage
from fbmreg.records.text import is_utf8
from fbmreg.redaction import base_name, is_redacted


def lasting_path(path: str) -> str:
    """From the root. The folder is resolved and the name is not: a link to an archive moves with the user's folder."""

    def from_root(file: str) -> str:
        given = Path(file)
        return str(given.resolve() if given.name in ("", "..") else given.absolute().parent.resolve() / given.name)

    if not is_utf8(lasting := rewritten(path, from_root)):
        raise InputError(f"{lasting}: its name is not UTF-8, so a stage file cannot hold it; rename it")
    return lasting


def file_fingerprints(path: str) -> Generator[Fingerprint, None, None]:
    """That of a mask or a DEM tile, and then any other that an earlier release may have stored."""
    if is_vector(path):
        yield Fingerprint("sha256:" + b"".join(map(file_digest, vector_files(path))).hex())
        return
    with open_raster(path) as raster:
        yield from fingerprints(raster)


def file_fingerprint(path: str) -> Fingerprint:
    with closing(file_fingerprints(path)) as found:
        return next(found)


def file_record(path: str) -> FileRecord:
    contents, supplement = file_fingerprint(path)
    return FileRecord(path=lasting_path(path), fingerprint=contents, supplement=supplement)


def is_unchanged(record: FileRecord, found: Generator[Fingerprint, None, None]) -> bool:
    """`found` are the fingerprints that the file has now."""
    with closing(found):
        return any(each.is_that_of(record) for each in found)


def changed_meanwhile(path: str) -> InputError:
    return InputError(f"{path}: changed while it was being read, so no result was stored; run the command again")


def files_of(stage: Stage | RefusedInputs, stage_path: Path) -> list[str]:
    """Wherever the stage's inputs may be now. No output may replace one."""
    masks = stage.reference.mask, stage.moving.mask, stage.reference.stable
    records = [stage.reference, stage.moving, *masks, *stage.dem]
    return [location for record in records if record for location in locations_of(record, stage_path)]


def with_moved_dem(stage: AnyStage, stage_path: Path, dem: PathLike | Sequence[PathLike] | None) -> AnyStage:
    """The stage with each of its DEM's tiles that lies unchanged among these files or folders."""
    if not dem:
        return stage
    given = [os.fspath(each) for each in ([dem] if isinstance(dem, str | os.PathLike) else dem)]
    if (relief := stage.mapping.relief) is None:
        raise InputError(f"{stage_path}: was made without a DEM; leave out --dem, or register again with it")
    wanted = {tile.fingerprint for tile in relief.dem}
    names = {tile.name for tile in relief.dem}
    found: dict[str, str] = {}
    for path in sorted(dem_files(given), key=lambda path: base_name(path) not in names):
        if wanted <= found.keys():
            break
        own = list(file_fingerprints(path))
        same = (tile.fingerprint for tile in relief.dem if any(each.is_that_of(tile) for each in own))
        found |= dict.fromkeys(same, lasting_path(path))
    if not found:
        remedy = f"give {', '.join(sorted(names))} unchanged, or register again"
        raise InputError(f"{given[0]}: is not the DEM that {stage_path} was made with; {remedy}")
    tiles = [
        tile.model_copy(update={"path": found[tile.fingerprint], "relative_path": None})
        if tile.fingerprint in found
        else tile
        for tile in relief.dem
    ]
    mapping = stage.mapping.model_copy(update={"relief": relief.model_copy(update={"dem": tiles})})
    return type(stage).model_validate(dict(stage) | {"mapping": mapping})


def locate_file(
    record: FileRecord,
    stage_path: Path,
    digests: Callable[[str], Generator[Fingerprint, None, None]] = file_fingerprints,
    flag: str | None = None,
) -> str:
    """Where the file is now, unchanged. `flag` is the option that can say where it has gone, if there is one."""
    if is_redacted(record.path):
        raise InputError(f"{record.path}: its secrets were not stored in {stage_path}; give it again with --address")
    locations = locations_of(record, stage_path)
    if not locations:
        remedy = f"say where it is now with {flag}" if flag else "register again"
        raise InputError(f"{record.path}: is named in {stage_path} but is gone; put it back, or {remedy}")
    for location in locations:
        if is_unchanged(record, digests(location)):
            return location
    raise InputError(f"{locations[0]}: has changed since {stage_path} was written; register again")
