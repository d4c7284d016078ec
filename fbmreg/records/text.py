"""Users' text, as a record or a one-line message can hold it."""

import re

from fbmreg.redaction import redacted


def printable(text: str) -> str:
    """One line, with any control characters of a file's name spelt out, and no secret of an address."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in redacted(text))


def is_utf8(name: str) -> bool:
    """Whether GDAL and JSON can be given it. Python keeps a name's other bytes as lone surrogates."""
    return not re.search("[\ud800-\udfff]", name)
