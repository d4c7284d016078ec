"""Files on a server that must be fetched whole: a STAC item, or a raster whose server cannot send a part of it."""

import io
import itertools
import re
import threading
import time
from dataclasses import dataclass
from pathlib import PurePosixPath

from rasterio.io import MemoryFile

from fbmreg.errors import InputError
from fbmreg.io.limits import FIRST_PAUSE_S, MOST_FETCHED_BYTES, RETRIES, SILENCE_S
from fbmreg.redaction import base_name

WEB = re.compile(r"https?://", re.I)

_BUSY = (408, 429, 500, 502, 503, 504)
_copies: dict[str, MemoryFile] = {}
_copying = threading.Lock()


@dataclass(frozen=True)
class Address:
    """A product's file on a server, with the few methods of a `Path` that apply to it."""

    text: str

    def __str__(self) -> str:
        return self.text

    @property
    def name(self) -> str:
        return base_name(self.text)

    def absolute(self) -> "Address":
        return self


def fetch(address: str, most_bytes: int) -> bytes:
    """All that an HTTP address holds. A busy server is asked again, after pauses that double."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import urlopen

    for attempt in itertools.count():
        try:
            with urlopen(address, timeout=SILENCE_S) as reply:
                return _whole(reply, reply.length, address, most_bytes)
        except InputError:
            raise
        except (OSError, HTTPException, ValueError) as error:
            cause = error.code if isinstance(error, HTTPError) else getattr(error, "reason", error)
            if attempt == RETRIES or not (cause in _BUSY or isinstance(cause, ConnectionResetError)):
                raise not_fetched(address, " ".join(str(error).split())) from None
        time.sleep(FIRST_PAUSE_S * 2**attempt)
    raise AssertionError


def not_fetched(address: str, cause: str) -> InputError:
    is_busy = any(re.search(rf"(code:|Error) {status}\b", cause) for status in _BUSY)
    remedy = "the server is busy, so try later" if is_busy else "check the address, and that its signature is valid"
    return InputError(f"{address}: cannot be fetched ({cause}); {remedy}")


def copy_in_memory(address: str) -> str:
    """Fetch a raster whole, and return GDAL's name for the copy. The oldest copies make room for it."""
    with _copying:
        if address not in _copies:
            content = fetch(address.removeprefix("/vsicurl/"), MOST_FETCHED_BYTES)
            while sum(map(len, _copies.values())) + len(content) > MOST_FETCHED_BYTES:
                _copies.pop(next(iter(_copies))).close()
            _copies[address] = MemoryFile(ext=PurePosixPath(base_name(address)).suffix)
            _copies[address].write(content)
        return str(_copies[address].name)


def copy_or_address(address: str) -> str:
    return str(_copies[address].name) if address in _copies else address


def _whole(reply: io.BufferedIOBase, length: int | None, address: str, most_bytes: int) -> bytes:
    content = b"" if (length or 0) > most_bytes else reply.read(length or most_bytes + 1)
    if max(len(content), length or 0) > most_bytes:
        raise InputError(f"{address}: is over {most_bytes // 1_000_000} MB, too large to fetch whole; download it")
    if len(content) < (length or 0):
        raise ConnectionResetError("the reply ended early")
    return content
