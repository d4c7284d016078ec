"""Each scene's folder, and the `scene.json` in it that says whose it is and what it was made from."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from pydantic import ValidationError

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.outputs.atomic import is_temporary, write_text
from fbmreg.io.paths import relative_to, starting_from
from fbmreg.io.stac import item_named
from fbmreg.io.stage_files import locations_of
from fbmreg.io.text import read_text
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import FORMAT_VERSION
from fbmreg.records.text import printable
from fbmreg.redaction import redacted, without_query

SUMMARY, INDEX, STATE = "summary.csv", "index.html", "scene.json"

_MOST_NAME_BYTES = 120


class SceneState(FileRecord):
    """Its `fingerprint` covers the scene, the reference, every other input and the settings."""

    format_version: int = FORMAT_VERSION
    refusal: str | None = None


def read_state(folder: Path) -> SceneState | None:
    with suppress(InputError, ValidationError, OSError):
        if (folder / STATE).is_file():
            return SceneState.model_validate_json(read_text(folder / STATE, MOST_CONFIG_BYTES))
    return None


def write_state(folder: Path, scene: str, fingerprint: str, refusal: str | None = None) -> None:
    relative = relative_to(folder.resolve(), scene)
    state = SceneState(path=scene, relative_path=relative, fingerprint=fingerprint, refusal=refusal)
    write_text(folder / STATE, state.model_dump_json(indent=2) + "\n")


def assign_folders(scenes: Sequence[str], out_dir: Path) -> list[Path]:
    """A scene keeps the folder of an earlier run, whatever else is in the list now. No other folder is ever used."""
    there = [each for each in sorted(out_dir.iterdir()) if not _is_empty(each)]
    owned = defaultdict(list)  # addresses are stored without their secrets, so several scenes may look alike
    for folder in there:
        for owner in _owners(folder):
            owned[redacted(owner)].append(folder)
    taken, folders = {_folded(name) for name in (SUMMARY, INDEX, *(each.name for each in there))}, []
    for scene in scenes:
        new = (out_dir / name for name in _names(scene) if _folded(name) not in taken)
        folders.append(own.pop(0) if (own := owned[redacted(scene)]) else next(new))
        taken.add(_folded(folders[-1].name))
    return folders


def _owners(folder: Path) -> list[str]:
    """Where the folder's scene is; or, if it is gone, both places where it should be."""
    if (state := read_state(folder)) is None:
        return []
    beside = os.path.normpath(starting_from(folder, state.relative_path or state.path))
    return locations_of(state, folder / STATE)[:1] or [beside, state.path]


def _is_empty(folder: Path) -> bool:
    with suppress(OSError):
        return all(map(is_temporary, folder.iterdir()))
    return False


def _names(scene: str) -> Iterator[str]:
    """Fit for any file system, and never taken for an option or a formula."""
    item = None
    with suppress(InputError):  # its own task will say so
        item = item_named(scene)
    scene = without_query(scene)
    stem = Path(scene).name if os.path.isdir(scene) else Path(re.sub(r"(?i)(?<=\.tar)\.gz$", "", scene)).stem  # noqa: PTH112  (never raises)
    name = re.sub(r'^[-+=@. ]|[/\\:*?"<>|]', "_", printable(item.id if item else stem))
    name = name.encode()[:_MOST_NAME_BYTES].decode(errors="ignore").rstrip(". ") or "_"
    yield name
    yield (name := f"{name}-{hashlib.sha256(printable(scene).encode()).hexdigest()[:8]}")
    yield from (f"{name}-{number}" for number in count(2))


def _folded(name: str) -> str:
    """Some file systems ignore letter case, and how accents are encoded."""
    return unicodedata.normalize("NFC", name).casefold()
