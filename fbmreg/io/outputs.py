"""Outputs appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fbmreg.errors import OutputError


def check_outputs(paths: Iterable[Path], inputs: Iterable[str | os.PathLike[str]], overwrite: bool) -> None:
    """Fail now, before the long work, if an output could not or must not be written."""
    sources = [Path(each) for each in inputs]
    for path in paths:
        with _writing(path):
            if path.is_dir():
                raise OutputError(f"{path}: is a folder; give a file name")
            if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
                raise OutputError(f"{path}: is one of the inputs; choose another output")
            if path.exists() and not path.is_file():
                raise OutputError(f"{path}: is not a regular file; choose another output")
            if path.exists() and not overwrite:
                raise OutputError(f"{path}: already exists; choose another output, or add --overwrite")
            path.parent.mkdir(parents=True, exist_ok=True)
            probe = _temporary(path)
            probe.touch()
            probe.unlink()


def discard(paths: Iterable[Path]) -> None:
    """Remove outputs that the user agreed to overwrite, so that they cannot pass for the results of this run."""
    for path in paths:
        with _writing(path):
            path.unlink(missing_ok=True)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place if the block ends well."""
    temporary = _temporary(path)
    try:
        with _writing(path):
            yield temporary
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with staged(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _temporary(path: Path) -> Path:
    return path.with_name(f".fbmreg-{secrets.token_hex(6)}.part")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error.__cause__ or error)
        raise OutputError(
            f"{path}: cannot be written ({cause}); check the folder, its permissions and free space"
        ) from None
