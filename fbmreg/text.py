"""Reading text files as editors save them."""

import codecs
from pathlib import Path

from fbmreg.errors import InputError


def read_text(path: Path, most_bytes: int, fallback: str | None = None) -> str:
    """A user's text file, in UTF-8, UTF-16 or else the fallback encoding, with any line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(raw) > most_bytes:
        raise InputError(
            f"{path}: is over {most_bytes // 1_000_000} MB, too large for a file of this kind; check the path"
        )
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        if fallback is None:
            raise InputError(f"{path}: is not text in UTF-8 or UTF-16; check the path, or save it as UTF-8") from None
        text = raw.decode(fallback)
    return text.replace("\r\n", "\n").replace("\r", "\n")
