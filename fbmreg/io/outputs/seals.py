"""Checksums beside the files that a run keeps for the next, so that one which was damaged since is made again."""

from contextlib import suppress
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.digests import file_digest
from fbmreg.io.outputs.atomic import discard, write_text


def seal(path: Path) -> None:
    write_text(_seal_of(path), file_digest(path).hex())


def is_intact(path: Path) -> bool:
    """Whether the file is there, and as it was sealed. Releases before 0.3 sealed none."""
    with suppress(OSError, InputError):
        if not _seal_of(path).exists():
            return path.is_file()
        return _seal_of(path).read_bytes() == file_digest(path).hex().encode()
    return False


def discard_sealed(path: Path) -> None:
    discard([path, _seal_of(path)])


def _seal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.sha256")
