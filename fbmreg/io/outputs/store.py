"""The one store of finished work: a hidden folder beside the outputs, which a rerun reads instead of working again.

It holds the links of a joint batch, the pairs of a series, and in each scene's folder whose that is. Each link and
pair has a checksum beside it, so that one which was damaged since is made again.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fbmreg.errors import InputError, OutputError
from fbmreg.io.digests import file_digest
from fbmreg.io.outputs.atomic import check_outputs, discard, rename, write_text

Stored = TypeVar("Stored")

STORE = ".store"  # no scene's folder starts with a dot
_EARLIER = ".links", ".pairs"  # where releases before 0.3 kept the same entries


@dataclass(frozen=True)
class Entry:
    """One file in the store of an output folder."""

    path: Path

    @classmethod
    def of(cls, folder: Path, name: str) -> "Entry":
        return cls(folder / STORE / name)

    def read(self, reader: Callable[[Path], Stored | None]) -> Stored | None:
        """What the reader makes of it. None if it was never finished, or is damaged. It need have no checksum."""
        with suppress(OSError, InputError):
            is_intact = not self._seal.exists() or self._seal.read_bytes() == file_digest(self.path).hex().encode()
            if is_intact and self.path.is_file():
                return reader(self.path)
        return None

    def write(self, writer: Callable[[Path], Stored]) -> Stored:
        """Replace it, whole or not at all, and return what the writer does."""
        check_outputs([self.path], [], overwrite=True)
        discard([self._seal])
        written = writer(self.path)
        write_text(self._seal, file_digest(self.path).hex())
        return written

    def discard(self) -> None:
        discard([self.path, self._seal])

    @property
    def _seal(self) -> Path:
        return self.path.with_name(f"{self.path.name}.sha256")


def has_store(folder: Path) -> bool:
    return any((folder / name).is_dir() for name in (STORE, *_EARLIER))


def open_store(folder: Path) -> None:
    """Make the store of a folder that this process has to itself, and move an earlier release's entries into it."""
    check_outputs([folder / STORE / "entry"], [], overwrite=True)
    for earlier in (folder / name for name in _EARLIER if (folder / name).is_dir()):
        for path in sorted(earlier.iterdir(), reverse=True):  # each checksum before its entry
            rename(path, folder / STORE / path.name)
        with suppress(OSError):
            earlier.rmdir()


def require_store(folder: Path) -> None:
    """For a task, which may run on another machine."""
    if not (folder / STORE).is_dir():
        raise OutputError(f"{folder}: a worker cannot see it; give a folder that all machines share")
