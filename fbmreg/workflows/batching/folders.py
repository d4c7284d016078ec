"""Each scene's folder, and the entry in its store that says whose it is and what it was made from."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from urllib.parse import parse_qsl

from pydantic import ValidationError

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.outputs.atomic import check_outputs, is_temporary, write_text
from fbmreg.io.outputs.store import STORE, Entry
from fbmreg.io.paths import relative_to, split_item, starting_from
from fbmreg.io.stac import item_named
from fbmreg.io.stage_files import locations_of
from fbmreg.io.text import read_bytes
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import FORMAT_VERSION
from fbmreg.records.text import printable
from fbmreg.redaction import redacted, without_query

SUMMARY, INDEX = "summary.csv", "index.html"
_STATE = "scene.json"  # releases before 0.3 kept it beside the outputs

_MOST_NAME_BYTES = 120
_NAMES_A_FILE = re.compile(r"\.(tiff?|jp2|vrt|nc|zip|tar|gz|img|ntf|png|jpe?g|(geo)?json)$", re.I)
_OF_A_SIGNATURE = re.compile(
    r"s([eprstv]|pr|k[a-z]{1,3})|x-.*|.*(key|sig|token|pass|pwd|code|auth|secret|expir|policy|session).*", re.I
)


class SceneState(FileRecord):
    """Its `fingerprint` covers the scene, the reference, every other input and the settings."""

    format_version: int = FORMAT_VERSION
    refusal: str | None = None
    query: str | None = None  # a digest of what an address asks for, as its query is not stored


def read_state(folder: Path) -> SceneState | None:
    return Entry.of(folder, _STATE).read(_parsed) or Entry(folder / _STATE).read(_parsed)


def _parsed(path: Path) -> SceneState | None:
    with suppress(ValidationError):
        return SceneState.model_validate_json(read_bytes(path, MOST_CONFIG_BYTES))
    return None


def write_state(folder: Path, scene: str, fingerprint: str, refusal: str | None = None) -> None:
    relative = relative_to(folder.resolve(), scene)
    state = SceneState(
        path=scene, relative_path=relative, fingerprint=fingerprint, refusal=refusal, query=_query_digest(scene)
    )
    path = Entry.of(folder, _STATE).path
    check_outputs([path], [], overwrite=True)
    write_text(path, state.model_dump_json(indent=2) + "\n")  # with no checksum, as it appears with the scene's outputs
    if Entry(folder / _STATE).read(_parsed):
        Entry(folder / _STATE).discard()


def assign_folders(scenes: Sequence[str], out_dir: Path) -> list[Path]:
    """A scene keeps the folder of an earlier run, whatever else is in the list now. No other folder is ever used."""
    there = [each for each in sorted(out_dir.iterdir()) if not _is_empty(each)]
    owned = defaultdict(list)
    for folder in there:
        if state := read_state(folder):
            for owner in _owners(state, folder):
                owned[redacted(owner), state.query].append(folder)
    taken, folders = {_folded(name) for name in (SUMMARY, INDEX, *(each.name for each in there))}, []
    for scene in scenes:
        new = (out_dir / name for name in _names(scene) if _folded(name) not in taken)
        folders.append(_earlier_folder(scene, owned) or next(new))
        taken.add(_folded(folders[-1].name))
    return folders


def _earlier_folder(scene: str, owned: dict[tuple[str, str | None], list[Path]]) -> Path | None:
    """It is taken out of `owned`. Releases before 0.3 stored no query, nor the id of an item behind a signature."""
    for key in ((redacted(scene), _query_digest(scene)), (redacted(scene), None)):
        if owned[key]:
            return owned[key].pop(0)
    of_search = owned[redacted(split_item(scene)[0]), None]
    named = [each for each in of_search if each.name == next(_names(scene))] if of_search else []
    return of_search.pop(of_search.index(named[0])) if named else None


def _query_digest(scene: str) -> str | None:
    """Where the path of an address names no file, its query does, as in /download?scene=a&sig=b."""
    if split_item(scene)[1] or _NAMES_A_FILE.search(without_query(scene)) or redacted(scene) == scene:
        return None
    asked = sorted(pair for pair in parse_qsl(scene.partition("?")[2]) if not _OF_A_SIGNATURE.fullmatch(pair[0]))
    return hashlib.sha256(repr(asked).encode()).hexdigest()[:8]


def _owners(state: SceneState, folder: Path) -> list[str]:
    """Where the folder's scene is; or, if it is gone, both places where it should be."""
    beside = os.path.normpath(starting_from(folder, state.relative_path or state.path))
    return locations_of(state, folder / _STATE)[:1] or [beside, state.path]


def _is_empty(folder: Path) -> bool:
    with suppress(OSError):
        return all(is_temporary(each) or (each.name == STORE and _is_empty(each)) for each in folder.iterdir())
    return False


def _names(scene: str) -> Iterator[str]:
    """Fit for any file system, and never taken for an option or a formula."""
    item_id = split_item(scene)[1]
    with suppress(InputError):  # its own task will say so
        if item_id is None and (item := item_named(scene)):
            item_id = item.id
    scene = without_query(scene)
    stem = Path(scene).name if os.path.isdir(scene) else Path(re.sub(r"(?i)(?<=\.tar)\.gz$", "", scene)).stem  # noqa: PTH112  (never raises)
    name = re.sub(r'^[-+=@. ]|[/\\:*?"<>|]', "_", printable(item_id or stem))
    name = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore").rstrip(". ") or "_"
    yield name
    yield (name := f"{name}-{hashlib.sha256(printable(scene).encode()).hexdigest()[:8]}")
    yield from (f"{name}-{number}" for number in count(2))


def _folded(name: str) -> str:
    """Some file systems ignore letter case, and how accents are encoded."""
    return unicodedata.normalize("NFC", name).casefold()
