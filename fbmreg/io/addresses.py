"""Files on a server: which version of one it holds, and those that must be fetched whole."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import PurePosixPath
from typing import Any

from rasterio.io import MemoryFile

from fbmreg.errors import InputError
from fbmreg.io.limits import FIRST_PAUSE_S, MOST_FETCHED_BYTES, RETRIES, SILENCE_S
from fbmreg.redaction import base_name

WEB = re.compile(r"https?://", re.I)

_BUSY = (408, 429, 500, 502, 503, 504)
_copies: dict[str, MemoryFile] = {}
_copying = threading.Lock()


class _BusyError(InputError):
    """The server stayed busy through every retry."""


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


def fetch(address: str, most_bytes: int, method: str = "GET", **request: Any) -> bytes:
    """All that an HTTP address holds. `request` may give the `json` to send."""
    too_large = InputError(f"{address}: is over {most_bytes // 1_000_000} MB, too large to fetch whole; download it")
    content = bytearray()
    with _reply(address, method, **request) as reply:
        if int(reply.headers.get("Content-Length", 0)) > most_bytes:
            raise too_large
        for chunk in reply.iter_content(1 << 20):
            content += chunk
            if len(content) > most_bytes:
                raise too_large
    return bytes(content)


def server_version(name: str) -> str | None:
    """The mark that an HTTP server changes along with a file: its ETag, or else its time and size.

    Args:
        name: An address, or one of GDAL's names that is or holds one.

    Returns:
        None if there is no such server, it gives no mark, or it answers only to GDAL's credentials.
    """
    found = re.search(r"https?://[^}\"]+", name, re.I)
    if found is None:
        return None
    try:  # a signature for GET does not hold for HEAD
        with _reply(found[0], "GET", headers={"Range": "bytes=0-0"}) as reply:
            headers = reply.headers
    except _BusyError:
        raise
    except InputError:
        return None
    if "ETag" in headers:
        return str(headers["ETag"])
    size = headers.get("Content-Range", headers.get("Content-Length", "")).rpartition("/")[2]
    return f"{headers['Last-Modified']} {size}" if "Last-Modified" in headers else None


def not_fetched(address: str, cause: str) -> InputError:
    is_busy = any(re.search(rf"code: {status}\b", cause) for status in _BUSY)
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


def drop_copy(address: str) -> None:
    with _copying:
        if address in _copies:
            _copies.pop(address).close()


@contextmanager
def _reply(address: str, method: str, **request: Any) -> Iterator[Any]:
    import requests  # only an address needs it

    try:
        with _session().request(method, address, stream=True, timeout=SILENCE_S, **request) as reply:
            if not reply.ok:
                failure = not_fetched(address, f"HTTP response code: {reply.status_code}")
                raise _BusyError(*failure.args) if reply.status_code in _BUSY else failure
            yield reply
    except InputError:
        raise
    except (requests.RequestException, ValueError) as error:
        # Its own words would give the query without the host, where no secret can be recognised.
        raise not_fetched(address, type(error).__name__) from None


@cache
def _session() -> Any:
    """A busy server is asked again, after pauses that double."""
    import requests

    retries = requests.adapters.Retry(
        RETRIES,
        connect=0,
        backoff_factor=FIRST_PAUSE_S,
        status_forcelist=_BUSY,
        allowed_methods=None,
        raise_on_status=False,
        respect_retry_after_header=False,
    )
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=retries))
    return session
