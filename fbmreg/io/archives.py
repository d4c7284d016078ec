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
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias
from urllib.parse import quote

from fbmreg.errors import InputError
from fbmreg.io.addresses import copy_or_address
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.paths import around_file

ARCHIVE = re.compile(r"\.(zip|tar|tgz|tar\.gz)$", re.I)

_INTO_ARCHIVE = re.compile(r"/vsi(zip|tar)/\{?|(zip|tar)(\+file)?://", re.I)
_SETTLED_S = 3
_GZIP, _ZIP = b"\x1f\x8b", b"PK\3\4"
_TAR_MARK = slice(257, 262)
_RASTER_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89HDF", b"\0\0\0\x0cjP")
_GDAL_UNPACKS = re.compile(r"\.(tgz|tar\.gz)$", re.I)  # it goes by the suffix
_SIDECAR = re.compile(r"(\.\w+)?(\.(hdr|rpb|aux\.xml|wld|\w\ww|prj|msk)|_rpc\.txt)", re.I)
_METADATA = re.compile(r".*(_MTL.*|\.MET)", re.I)
_MOST_KEPT = 16


@dataclass(frozen=True, order=True)
class Member:
    """A file or folder in an archive, with the methods of a `Path` that products need. Its text is GDAL's name."""

    archive: Path
    inner: PurePosixPath = field(default_factory=PurePosixPath)

    def __str__(self) -> str:
        is_zip = self._index.is_zip
        is_named_so = ARCHIVE.search(self.archive.name) and is_zip == (self.archive.suffix.lower() == ".zip")
        archive = self.archive if is_named_so else f"{{{self.archive}}}"
        return f"/vsi{'zip' if is_zip else 'tar'}/{archive}/{self.inner}"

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
    def size(self) -> int:
        entry = self._index.entries[self.inner]
        return int(entry.file_size if self._index.is_zip else entry.size)

    def require_sound(self) -> None:
        """Compare a zip's file with its checksum, which GDAL does not do. A compressed tar's was, as it was listed."""
        index = self._index
        if not index.is_zip or self.inner in index.sound:
            return
        with self.open() as file:
            while file.read(1 << 22):  # which raises at the end
                pass
        index.sound.add(self.inner)

    def for_gdal(self) -> str:
        """A name that GDAL finds it by, whatever the archive is called and however its names are stored."""
        index = self._index
        if index.is_zip:
            return str(self)
        tar = f"/vsigzip/{self.archive}" if index.is_compressed else str(self.archive)
        entry = index.entries[self.inner]
        if "path" not in entry.pax_headers or (entry.name.isascii() and len(entry.name) < tarfile.LENGTH_NAME):
            if index.is_compressed == bool(_GDAL_UNPACKS.search(self.archive.name)):
                return str(self)
            hidden = tar if index.is_compressed else f"/vsicached?file={quote(tar)}&chunk_size=32768"
            return f"/vsitar/{{{hidden}}}/{self.inner}"
        # GDAL cannot read such a name, so it is handed the file's own bytes, and sees nothing beside them.
        beside = (
            each.name.removeprefix(self.stem) for each in self.parent.iterdir() if each.stem.startswith(self.stem)
        )
        needed = [each for each in beside if _SIDECAR.fullmatch(each)]
        if [each for each in needed if each.lower() != ".hdr" or not self.suffix.lower().startswith(".tif")]:
            cause = f"{self.name} needs its {needed[0]} file, which GDAL cannot find among names that are stored so"
            raise InputError(f"{self.archive}: {cause}; unpack the archive")
        return f"/vsisubfile/{entry.offset_data}_{entry.size},{tar}"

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
        return Member(Path(file)) if is_archive(file) else Path(file)
    if wrapper and _INTO_ARCHIVE.fullmatch(wrapper):
        member = Member(Path(file), _inner(rest.lstrip("}!")))
        return member if member.is_file() or member.is_dir() else None
    return None


def is_archive(path: str) -> bool:
    """By its content. One that is only named so counts too, unless it is a raster: it is then a damaged one."""
    if not os.path.isfile(path):  # noqa: PTH113  (never raises)
        return False
    start = b""
    with suppress(OSError, zlib.error), Path(path).open("rb") as file:
        start = file.read(4096)
        start = zlib.decompressobj(31).decompress(start, tarfile.BLOCKSIZE) if start.startswith(_GZIP) else start
    is_named = bool(ARCHIVE.search(path)) and not start.startswith(_RASTER_STARTS)
    return is_named or start.startswith(_ZIP) or start[_TAR_MARK] == b"ustar"


def member_named(name: str) -> Member | None:
    """The file in an archive that one of GDAL's names stands for, if it is one."""
    file = file_named(name) if _INTO_ARCHIVE.match(name) else None
    return file if isinstance(file, Member) and file.is_file() else None


def gdal_name(name: str) -> str:
    """What to hand GDAL for a name."""
    if member := member_named(name):
        return member.for_gdal()
    return copy_or_address(name)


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
        file.require_sound()
        return file.known_digest
    try:
        return _remembered_digest(file, version_of(file))
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}); check its permissions") from None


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
        return _digest(opened)


@dataclass
class _Index:
    is_zip: bool
    is_compressed: bool = False  # of a tar
    entries: dict[PurePosixPath, Any] = field(default_factory=dict)  # zipfile's or tarfile's own
    folders: dict[PurePosixPath, set[PurePosixPath]] = field(default_factory=lambda: {PurePosixPath(): set()})
    digests: dict[PurePosixPath, bytes] = field(default_factory=dict)
    texts: dict[PurePosixPath, bytes] = field(default_factory=dict)
    sound: set[PurePosixPath] = field(default_factory=set)

    def add(self, name: str, entry: Any) -> PurePosixPath:
        self.entries[inner := _inner(name)] = entry
        for child, folder in zip((inner, *inner.parents), inner.parents, strict=False):
            self.folders.setdefault(folder, set()).add(child)
        return inner


@lru_cache(8)
def _index_of(archive: Path, *version: int) -> _Index:
    with archive.open("rb") as file:
        start = file.read(tarfile.BLOCKSIZE)
    is_tar = start.startswith(_GZIP) or start[_TAR_MARK] == b"ustar" or archive.suffix.lower() != ".zip"
    if is_tar and not start.startswith(_ZIP):
        return _tar_index(archive, start.startswith(_GZIP))
    index = _Index(is_zip=True)
    with zipfile.ZipFile(archive) as zipped:
        for entry in zipped.infolist():
            if not entry.is_dir():  # a zip already holds a checksum of each file
                index.digests[index.add(entry.filename, entry)] = f"{entry.CRC} {entry.file_size}".encode()
    return index


def _tar_index(archive: Path, is_compressed: bool) -> _Index:
    """A compressed tar can only be read from its start, so all that is wanted of it is taken in this one pass."""
    index = _Index(is_zip=False, is_compressed=is_compressed)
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
            f"{archive}: is not a whole archive ({cause}); it may be damaged or cut short, so fetch it again"
        ) from None
