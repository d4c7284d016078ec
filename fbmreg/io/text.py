"""Reading text files as editors save them."""

import codecs
import json
import re
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_LIST_BYTES


def read_text(path: File, most_bytes: int, fallback: str | None = None) -> str:
    """A user's text file, in UTF-8, UTF-16, UTF-32 or else the fallback encoding, with any line ends."""
    try:
        if isinstance(path, Path) and path.stat().st_size > most_bytes:
            raise _too_large(path, most_bytes)
        with path.open("rb") as file:
            return read_stream(file, path, most_bytes, fallback)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None


def read_stream(file: IO[bytes], path: File | str, most_bytes: int, fallback: str | None = None) -> str:
    """As `read_text`, from what is already open. `path` names it in messages."""
    raw = bytearray()
    while chunk := file.read(1 << 20):
        raw += chunk
        if len(raw) > most_bytes:
            raise _too_large(path, most_bytes)
    return decoded(bytes(raw), path, fallback)


def decoded(raw: bytes, path: File | str, fallback: str | None = None) -> str:
    """As `read_text`, from bytes."""
    try:
        text = raw.decode(_encoding(raw[:4]))
    except UnicodeDecodeError:
        if fallback is None:
            raise InputError(f"{path}: is not text in UTF-8 or UTF-16; check the path, or save it as UTF-8") from None
        text = raw.decode(fallback)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: Path, most_bytes: int, remedy: str, fallback: str | None = None) -> Any:
    text = read_text(path, most_bytes, fallback)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); {remedy}") from None


def read_xml(path: File) -> ElementTree.Element:
    """A product's XML file, without the namespaces of its tags."""
    text = read_text(path, MOST_LIST_BYTES, fallback="latin-1")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))  # its encoding is already undone
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{path}: is not whole ({error}); fetch it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _too_large(path: File | str, most_bytes: int) -> InputError:
    size = f"over {most_bytes // 1_000_000} MB"
    return InputError(f"{path}: is {size}, too large for a file of this kind; check the path")


def _encoding(start: bytes) -> str:
    """By the byte order mark, or else by the zeros in the first two characters, which are ASCII in all our formats."""
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = [index for index, byte in enumerate(start) if not byte]
    return "utf-16-le" if zeros == [1, 3] else "utf-16-be" if zeros == [0, 2] else "utf-8"
