"""Outputs appear whole or not at all, and never in place of an input."""

import hashlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from fbmreg.errors import OutputError
from fbmreg.io.outputs.dependencies import files_behind
from fbmreg.records.text import is_utf8

_SIDECARS = (".aux.xml", ".ovr", ".msk")


class _Staged(NamedTuple):
    temporary: Path
    path: Path
    outdated: Sequence[Path]


_waiting: ContextVar[list[_Staged] | None] = ContextVar("waiting", default=None)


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
    """Remove files of ours, if they are there."""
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
def staged(path: Path, outdated: Sequence[Path] = (), check: Callable[[], None] | None = None) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place if the block ends well.

    Args:
        path: The output.
        outdated: Files that describe an earlier output of that name, and go with it.
        check: Called with the new file in place. If it raises, all is put back as it was.
    """
    with scratch(path) as temporary, _writing(path):
        yield temporary
        with temporary.open("rb+") as file:  # a network disk may say only now that it is full
            os.fsync(file.fileno())
        if check:
            with restored_on_failure([path, *outdated]):
                temporary.replace(path)
                check()
        elif (waiting := _waiting.get()) is None:
            _move_in([_Staged(temporary, path, outdated)])
        else:
            waiting.append(_Staged(temporary.rename(_temporary(path)), path, outdated))


@contextmanager
def together() -> Iterator[None]:
    """The outputs that this thread stages in the block take their places only when all of them are whole.

    The last one marks a finished run. So its predecessor goes first, and never stands beside another run's files.
    """
    waiting: list[_Staged] = []
    outer = _waiting.set(waiting)
    try:
        yield
        discard(each.path for each in waiting[-1:])
        try:
            _move_in(waiting)
        finally:  # once begun, it is finished even after Ctrl-C
            _move_in(waiting)
    finally:
        _waiting.reset(outer)
        with suppress(OutputError):
            discard(each.temporary for each in waiting)


def _move_in(waiting: list[_Staged]) -> None:
    while waiting:
        temporary, path, outdated = waiting[0]
        if temporary.exists():
            rename(temporary, path)
        discard(outdated)
        del waiting[0]


@contextmanager
def restored_on_failure(paths: Sequence[Path]) -> Iterator[None]:
    """Clear these names for the block. If it fails, they get back the files that they had, or none."""
    aside = {path: _temporary(path) for path in paths if os.path.lexists(path)}
    for path, hidden in aside.items():
        rename(path, hidden)
    try:
        yield
    except BaseException:
        discard(paths)
        for path, hidden in aside.items():
            rename(hidden, path)
        raise
    discard(aside.values())


@contextmanager
def exclusive(folder: Path, name: str = "") -> Iterator[None]:
    """Keep other runs out of a folder, or off one output in it, for as long as the block lasts.

    The system frees the lock of a run that was killed. A folder that was made for the lock alone is removed again.

    Raises:
        OutputError: Another run is writing there, or the folder cannot be written.
    """
    from filelock import FileLock, Timeout

    with _writing(folder):
        made = [each for each in (folder, *folder.parents) if not each.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / f".fbmreg-{_short_digest(name)}.lock", blocking=False)
        try:
            lock.acquire()
        except Timeout:
            remedy = "wait for it to end, or choose another output"
            raise OutputError(f"{folder / name}: another run of fbmreg is writing there; {remedy}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            for each in made:
                each.rmdir()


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
    return path.with_name(f".fbmreg-{_short_digest(path.name)}-{token or secrets.token_hex(4)}.part")


def _short_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:12]


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error.__cause__ or error)
        raise OutputError(
            f"{path}: cannot be written ({cause}); check the folder, its permissions and free space"
        ) from None
