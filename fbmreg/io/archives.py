"""Files inside a zip or a tar, seen like those on disk, and the names that GDAL finds them by. Nothing is unpacked."""

from __future__ import annotations

import hashlib
import io
import os
import posixpath
import re
import tarfile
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
_GDAL_UNPACKS = re.compile(r"\.(tgz|tar\.gz)$", re.I)  # it goes by the suffix
_SIDECAR = re.compile(r"(\.\w+)?(\.(hdr|rpb|aux\.xml|wld|\w\ww|prj|msk)|_rpc\.txt)", re.I)
_METADATA = re.compile(r".*(_MTL.*|\.MET)", re.I)
_FAULTS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, tarfile.TarError, zipfile.BadZipFile)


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
                    yield tar.extractfile(index.entries[self.inner]) or io.BytesIO()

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
        is_compressed = index.format == "tar.gz"
        tar = f"/vsigzip/{self.archive}" if is_compressed else str(self.archive)
        entry = index.entries[self.inner]
        if "path" not in entry.pax_headers or (entry.name.isascii() and len(entry.name) < tarfile.LENGTH_NAME):
            if is_compressed == bool(_GDAL_UNPACKS.search(self.archive.name)):
                return str(self)
            hidden = tar if is_compressed else f"/vsicached?file={quote(tar)}&chunk_size=32768"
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
    """By its content."""
    return os.path.isfile(path) and _format_of(Path(path)) is not None  # noqa: PTH113  (never raises)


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


@dataclass
class _Index:
    format: str
    entries: dict[PurePosixPath, Any] = field(default_factory=dict)  # zipfile's or tarfile's own
    folders: dict[PurePosixPath, set[PurePosixPath]] = field(default_factory=lambda: {PurePosixPath(): set()})
    digests: dict[PurePosixPath, bytes] = field(default_factory=dict)
    texts: dict[PurePosixPath, bytes] = field(default_factory=dict)
    sound: set[PurePosixPath] = field(default_factory=set)

    @property
    def is_zip(self) -> bool:
        return self.format == "zip"

    def add(self, name: str, entry: Any) -> PurePosixPath:
        self.entries[inner := _inner(name)] = entry
        for child, folder in zip((inner, *inner.parents), inner.parents, strict=False):
            self.folders.setdefault(folder, set()).add(child)
        return inner


def _format_of(file: Path) -> str | None:
    """ "zip", "tar" or "tar.gz"; None for any other file."""
    for name, mode in (("tar", "r:"), ("tar.gz", "r:gz")):
        with suppress(*_FAULTS), tarfile.open(file, mode) as tar:  # type: ignore[call-overload]
            if tar.firstmember:  # a raw raster that starts with zeros reads as an empty tar
                return name
    with suppress(*_FAULTS), zipfile.ZipFile(file):
        return "zip"
    return None


@lru_cache(8)
def _index_of(archive: Path, *version: int) -> _Index:
    index = _Index(_format_of(archive) or "")
    if index.format == "zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():  # a zip already holds a checksum of each file
                    index.digests[index.add(entry.filename, entry)] = f"{entry.CRC} {entry.file_size}".encode()
        return index
    with tarfile.open(archive) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            inner = index.add(member.name, member)
            if index.format == "tar.gz":  # it can only be read from its start, so this one pass takes all that it can
                file: Any = tar.extractfile(member)
                if member.size <= MOST_METADATA_BYTES and _METADATA.fullmatch(inner.name):
                    index.texts[inner] = file.read()
                else:
                    index.digests[inner] = hashlib.file_digest(file, "sha256").digest()
        # tarfile takes a cut between two files for the end. Reading on also checks gzip's own checksum.
        stream: Any = tar.fileobj
        if stream.seek(0, os.SEEK_END) < tar.offset + tarfile.BLOCKSIZE:
            raise EOFError("it ends too early")
    return index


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
    except _FAULTS as error:
        raise damaged_archive(archive, " ".join(str(error).split())) from None


def damaged_archive(archive: Path | str, cause: str) -> InputError:
    return InputError(f"{archive}: is not a whole archive ({cause}); it may be damaged or cut short, so fetch it again")
