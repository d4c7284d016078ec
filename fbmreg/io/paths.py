"""GDAL's names for rasters, which may point into a file: /vsizip/a.zip/b.tif, zip://a.zip!b.tif, NETCDF:"a.nc":b."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

PathLike = str | os.PathLike[str]

_WRAPPER = re.compile(
    r"(?:/vsi(?:zip|tar|gzip|7z|rar)/\{?|/vsisubfile/[\d_]+,|/vsicached\?(?:\w+=\w+&)*file="
    r'|(?:zip|tar|gzip|vrt|file)(?:\+file)?://|[A-Z][A-Z\d_]+:(?!//)(?:\d+:)?"?)+',
    re.IGNORECASE,
)
_ITEM = re.compile(r"(.*\.(?:geo)?json|https?://.*)#([^#]*)", re.IGNORECASE)
_END = re.compile(r'[/\\}!":?&]|\Z')


def is_remote(name: str) -> bool:
    return bool(re.match(r"/vsi|[a-zA-Z][a-zA-Z\d+]+://", _split(name)[1]))


def on_disk(name: str) -> str | None:
    """The file or folder that a name is, or points into. None if there is none."""
    wrapper, rest = _split(name)
    if not wrapper:
        return next(filter(os.path.exists, (name, split_item(name)[0])), None)
    return next((rest[: end.start()] for end in _END.finditer(rest) if os.path.isfile(rest[: end.start()])), None)  # noqa: PTH113


def split_item(name: str) -> tuple[str, str | None]:
    """The file or address of a STAC item collection, and the id that follows its "#", if any does."""
    match = None if os.path.exists(name) else _ITEM.fullmatch(name)  # noqa: PTH110  (never raises)
    return (match[1], unquote(match[2])) if match else (name, None)


def around_file(name: str) -> tuple[str, str, str] | None:
    """A name as what stands before the file on disk, that file, and what follows it."""
    file, (wrapper, rest) = on_disk(name), _split(name)
    return None if file is None else (wrapper, file, rest[len(file) :])


def rewritten(name: str, change: Callable[[str], str]) -> str:
    """With another path for what is on disk. Unchanged if nothing is."""
    parts = around_file(name)
    return name if parts is None else parts[0] + change(parts[1]) + parts[2]


def starting_from(folder: Path, name: str) -> str:
    """A relative name, as seen from a folder."""
    wrapper, rest = ("", name) if os.path.exists(folder / name) else _split(name)  # noqa: PTH110
    return name if is_remote(name) else wrapper + os.path.join(folder, rest)  # noqa: PTH118  (keeps a double slash)


def relative_to(folder: Path, name: str) -> str | None:
    """What `starting_from` undoes. None if the name is not on disk, or is on another drive."""
    try:
        return rewritten(name, lambda file: Path(os.path.relpath(file, folder)).as_posix()) if on_disk(name) else None
    except ValueError:
        return None


def _split(name: str) -> tuple[str, str]:
    wrapper = None if os.path.exists(name) else _WRAPPER.match(name)  # noqa: PTH110
    return (wrapper[0], name[wrapper.end() :]) if wrapper else ("", name)
