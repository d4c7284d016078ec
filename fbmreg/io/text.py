"""Reading small files whole: as bytes, as text, or as XML."""

import io
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_LIST_BYTES

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_bytes(path: File, most_bytes: int) -> bytes:
    try:
        if isinstance(path, Path) and path.stat().st_size > most_bytes:
            raise _too_large(path, most_bytes)
        with path.open("rb") as file:
            return read_stream(file, path, most_bytes)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None


def read_stream(file: IO[bytes], path: File | str, most_bytes: int) -> bytes:
    """All of what is already open. `path` names it in messages."""
    raw = bytearray()
    while chunk := file.read(1 << 20):
        raw += chunk
        if len(raw) > most_bytes:
            raise _too_large(path, most_bytes)
    return bytes(raw)


def read_text(path: File, most_bytes: int) -> str:
    """A user's text file, as any editor saves it."""
    return decoded(read_bytes(path, most_bytes), path)


def decoded(raw: bytes, path: File | str) -> str:
    """As `read_text`, from bytes."""
    import chardet  # most runs read no text

    encoding = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    try:
        return io.StringIO(raw.decode(encoding or ""), newline=None).read()
    except (LookupError, UnicodeDecodeError):
        raise InputError(f"{path}: is not text; check the path, or save it as UTF-8") from None


def read_xml(path: File, most_bytes: int = MOST_LIST_BYTES) -> ElementTree.Element:
    """An XML file, without the namespaces of its tags."""
    raw = read_bytes(path, most_bytes)
    try:
        root = ElementTree.fromstring(raw)
    except (LookupError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: is not whole ({error}); fetch it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _too_large(path: File | str, most_bytes: int) -> InputError:
    size = f"over {most_bytes // 1_000_000} MB"
    return InputError(f"{path}: is {size}, too large for a file of this kind; check the path")
