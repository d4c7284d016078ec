"""Digests of files' contents, remembered for as long as a file stays the same."""

import hashlib
import threading
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import File, Member, file_named

_SETTLED_S = 3
_MOST_AHEAD = 250_000_000  # bytes. A larger file would still be under way when its digest is wanted


def file_digest(file: File) -> bytes:
    if isinstance(file, Member) and file.known_digest:
        file.require_sound()
        return file.known_digest
    try:
        return _remembered_digest(file, version_of(file))
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}); check its permissions") from None


def digest_ahead(*names: str) -> None:
    """Start on the digests of these files, on a core that is idle while a command imports its libraries."""

    def digest() -> None:
        for name in names:
            with suppress(InputError, OSError, ValueError):  # the command will meet it again, and say so
                if isinstance(file := file_named(name), Path) and file.is_file() and file.stat().st_size < _MOST_AHEAD:
                    file_digest(file)

    threading.Thread(target=digest, daemon=True).start()


def version_of(file: File) -> object:
    """A key to remember something of the file by. It is another one once the file may have changed."""
    about = (file if isinstance(file, Path) else file.archive).stat()
    if time.time() - about.st_ctime < _SETTLED_S:  # a second change could keep the same time stamp
        return object()
    return about.st_dev, about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns


@lru_cache(4096)
def _remembered_digest(file: File, version: object) -> bytes:
    """A batch asks for one file's digest several times."""
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").digest()  # type: ignore[call-overload]
