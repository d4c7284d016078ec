"""Outputs appear whole or not at all, and never in place of an input."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from fbmreg.errors import OutputError
from fbmreg.io.outputs.dependencies import files_behind
from fbmreg.records.text import is_utf8

_SIDECARS = (".aux.xml", ".ovr", ".msk")


def check_outputs(paths: Sequence[Path], inputs: Iterable[str | os.PathLike[str]], overwrite: bool) -> None:
    """Fail now, before the long work, if an output could not or must not be written.

    Args:
        paths: The outputs. Their folders are made.
        inputs: What the command reads. No output may replace one, or any file that it depends on.
        overwrite: Whether an output may exist already.

    Raises:
        OutputError: An output exists, is an input, or cannot be written.
    """
    at_stake = [each for path in paths for each in (path, *sidecars(path)) if os.path.exists(each)]  # noqa: PTH110
    sources = files_behind(inputs, [path.parent for path in at_stake]) if at_stake else set()
    for path in at_stake:
        with _writing(path):
            if path.is_file() and any(path.samefile(source) for source in sources):
                raise OutputError(f"{path}: is one of the inputs, and would be replaced; choose another output")
    for path in paths:
        with _writing(path):
            if not is_utf8(str(path.absolute())):
                raise OutputError(f"{path.absolute()}: its name is not UTF-8; choose another output")
            if path.is_dir():
                raise OutputError(f"{path}: is a folder; give a file name")
            if path.exists() and not path.is_file():
                raise OutputError(f"{path}: is not a regular file; choose another output")
            if path.exists() and not overwrite:
                raise OutputError(f"{path}: already exists; choose another output, or add --overwrite")
            path.parent.mkdir(parents=True, exist_ok=True)
            discard(path.parent.glob(_temporary(path, "*").name + "*"))  # what a killed run left
            probe = _temporary(path)
            probe.touch()
            probe.unlink()


def sidecars(path: Path) -> list[Path]:
    """Files that GDAL would read with a raster of this name."""
    return [Path(f"{path}{suffix}") for suffix in _SIDECARS]


def discard(paths: Iterable[Path]) -> None:
    """Remove outputs that the user agreed to overwrite, so that they cannot pass for the results of this run."""
    for path in paths:
        with _writing(path):
            if os.path.lexists(path):
                path.unlink(missing_ok=True)


def rename(path: Path, new: Path) -> None:
    with _writing(path):
        path.replace(new)


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, with nothing under it after the block."""
    temporary = _temporary(path)
    try:
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place if the block ends well."""
    with scratch(path) as temporary, _writing(path):
        yield temporary
        with temporary.open("rb+") as file:  # a network disk may say only now that it is full
            os.fsync(file.fileno())
        temporary.replace(path)


def is_temporary(path: Path) -> bool:
    return path.match(".fbmreg-*.part*")


def begins_with(path: Path, mark: str) -> bool:
    """Whether the mark stands in the first lines of a file. It tells our own outputs from a user's files."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return mark.encode() in file.read(200)
    return False


def write_text(path: Path, text: str | Iterator[str]) -> None:
    with (
        staged(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.writelines([text] if isinstance(text, str) else text)


def _temporary(path: Path, token: str | None = None) -> Path:
    owner = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]
    return path.with_name(f".fbmreg-{owner}-{token or secrets.token_hex(4)}.part")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error.__cause__ or error)
        raise OutputError(
            f"{path}: cannot be written ({cause}); check the folder, its permissions and free space"
        ) from None
