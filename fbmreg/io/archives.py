"""Files inside a zip or a tar, seen like those on disk. Nothing is unpacked."""

from __future__ import annotations

import hashlib
import io
import os
import posixpath
import re
import tarfile
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.paths import around_file

ARCHIVE = re.compile(r"\.(zip|tar|tgz|tar\.gz)$", re.I)

_INTO_ARCHIVE = re.compile(r"/vsi(zip|tar)/\{?|(zip|tar)(\+file)?://", re.I)
_SETTLED_S = 3
_METADATA = re.compile(r".*(_MTL.*|\.MET)", re.I)
_MOST_KEPT = 16


@dataclass(frozen=True, order=True)
class Member:
    """A file or folder in an archive, with the methods of a `Path` that products need. Its text is GDAL's name."""

    archive: Path
    inner: PurePosixPath = field(default_factory=PurePosixPath)

    def __str__(self) -> str:
        archive = self.archive if ARCHIVE.search(self.archive.name) else f"{{{self.archive}}}"
        return f"/vsi{'zip' if self._index.is_zip else 'tar'}/{archive}/{self.inner}"

    @property
    def name(self) -> str:
        return self.inner.name or self.archive.name

    @property
    def stem(self) -> str:
        return self.inner.stem

    @property
    def suffix(self) -> str:
        return self.inner.suffix

    @property
    def parent(self) -> Member:
        return Member(self.archive, self.inner.parent)

    def absolute(self) -> Member:
        return Member(self.archive.absolute(), self.inner)

    def is_file(self) -> bool:
        return self.inner in self._index.entries

    def is_dir(self) -> bool:
        return self.inner in self._index.folders

    def iterdir(self) -> list[Member]:
        return [Member(self.archive, each) for each in self._index.folders.get(self.inner, ())]

    @contextmanager
    def open(self, mode: str = "rb") -> Iterator[IO[bytes]]:
        index = self._index
        with _reading(self.archive):
            if self.inner in index.texts:
                yield io.BytesIO(index.texts[self.inner])
            elif index.is_zip:
                with zipfile.ZipFile(self.archive) as zipped, zipped.open(index.entries[self.inner]) as file:
                    yield file
            else:
                with tarfile.open(self.archive) as tar:
                    yield _extracted(tar, index.entries[self.inner])

    @property
    def known_digest(self) -> bytes | None:
        return self._index.digests.get(self.inner)

    @property
    def _index(self) -> _Index:
        with _reading(self.archive):
            about = self.archive.stat()
            return _index_of(self.archive.absolute(), about.st_size, about.st_mtime_ns, about.st_ctime_ns)


File: TypeAlias = Path | Member


def file_named(name: str) -> File | None:
    """The file or folder that a name stands for, an archive counting as a folder. None if only GDAL can tell."""
    wrapper, file, rest = around_file(name) or (None, "", "")
    if wrapper == "":
        return Member(Path(file)) if ARCHIVE.search(file) and os.path.isfile(file) else Path(file)  # noqa: PTH113
    if wrapper and _INTO_ARCHIVE.fullmatch(wrapper):
        member = Member(Path(file), _inner(rest.lstrip("}!")))
        return member if member.is_file() or member.is_dir() else None
    return None


def files_in(folder: File, depth: int) -> list[File]:
    """The files up to so many folders further down, without hidden ones and those that macOS adds."""
    try:
        inside: list[File] = sorted(folder.iterdir(), key=lambda each: each.name)
        shown = [each for each in inside if not each.name.startswith((".", "__MACOSX"))]
        below = [file for each in shown if depth and each.is_dir() for file in files_in(each, depth - 1)]
        return [each for each in shown if each.is_file()] + below
    except OSError:
        return []


def file_digest(file: File) -> bytes:
    """Of its contents."""
    if isinstance(file, Member) and file.known_digest:
        return file.known_digest
    try:
        about = (file if isinstance(file, Path) else file.archive).stat()
        is_settled = time.time() - about.st_ctime > _SETTLED_S  # or a second change could keep the same time stamp
        identity = about.st_dev, about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
        return (_remembered_digest if is_settled else _remembered_digest.__wrapped__)(file, identity)
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}); check its permissions") from None


@lru_cache(4096)
def _remembered_digest(file: File, identity: tuple[int, ...]) -> bytes:
    """A batch asks for one file's digest several times."""
    with file.open("rb") as opened:
        return _digest(opened)


@dataclass
class _Index:
    is_zip: bool
    entries: dict[PurePosixPath, Any] = field(default_factory=dict)  # zipfile's or tarfile's own
    folders: dict[PurePosixPath, set[PurePosixPath]] = field(default_factory=lambda: {PurePosixPath(): set()})
    digests: dict[PurePosixPath, bytes] = field(default_factory=dict)
    texts: dict[PurePosixPath, bytes] = field(default_factory=dict)

    def add(self, name: str, entry: Any) -> PurePosixPath:
        self.entries[inner := _inner(name)] = entry
        for child, folder in zip((inner, *inner.parents), inner.parents, strict=False):
            self.folders.setdefault(folder, set()).add(child)
        return inner


@lru_cache(8)
def _index_of(archive: Path, *version: int) -> _Index:
    with archive.open("rb") as file:
        start = file.read(4)
    if not start.startswith(b"PK\3") and archive.suffix.lower() != ".zip":
        return _tar_index(archive, start.startswith(b"\x1f\x8b"))
    index = _Index(is_zip=True)
    with zipfile.ZipFile(archive) as zipped:
        for entry in zipped.infolist():
            if not entry.is_dir():  # a zip already holds a checksum of each file
                index.digests[index.add(entry.filename, entry)] = f"{entry.CRC} {entry.file_size}".encode()
    return index


def _tar_index(archive: Path, is_compressed: bool) -> _Index:
    """A compressed tar can only be read from its start, so all that is wanted of it is taken in this one pass."""
    index = _Index(is_zip=False)
    with tarfile.open(archive, "r:gz" if is_compressed else "r:") as tar:
        for entry in filter(tarfile.TarInfo.isfile, tar):
            inner, file = index.add(entry.name, entry), _extracted(tar, entry)
            if _METADATA.fullmatch(inner.name) and entry.size <= MOST_METADATA_BYTES and len(index.texts) < _MOST_KEPT:
                index.texts[inner] = file.read()
            elif is_compressed:
                index.digests[inner] = _digest(file)
        # tarfile takes a cut between two files for the end.
        if is_compressed:
            _digest(tar.fileobj)
        elif archive.stat().st_size < tar.offset + tarfile.BLOCKSIZE:
            raise EOFError("it ends too early")
    return index


def _extracted(tar: tarfile.TarFile, entry: tarfile.TarInfo) -> IO[bytes]:
    return tar.extractfile(entry) or io.BytesIO()


def _digest(file: Any) -> bytes:
    return hashlib.file_digest(file, "sha256").digest()


def _inner(name: str) -> PurePosixPath:
    return PurePosixPath(posixpath.normpath(name.replace("\\", "/")).lstrip("/"))


@contextmanager
def _reading(archive: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise InputError(f"{archive}: cannot be read ({error.strerror}); check its permissions") from None
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, tarfile.TarError, zipfile.BadZipFile) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{archive}: is not a whole archive ({cause}); it may be cut short, so fetch it again"
        ) from None
