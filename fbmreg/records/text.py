"""Users' text, as a record or a one-line message can hold it; and figures, as people read them."""

import re

from fbmreg.redaction import redacted


def printable(text: str) -> str:
    """One line, with any control characters of a file's name spelt out, and no secret of an address."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in redacted(text))


def figure(value: float, digits: int = 2) -> str:
    """So many significant digits, or all those before the point, with no exponent."""
    exponent = int(f"{value:.{digits - 1}e}".split("e")[1])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def compass(east_m: float, north_m: float, adverb: str = "") -> str:
    """Such as "6.3 m east and 17.8 m south". Both have the decimals that give the longer three digits."""
    decimals = min(len(figure(max(abs(east_m), abs(north_m)), 3).partition(".")[2]), 3)
    parts = (east_m, "east", "west"), (north_m, "north", "south")
    return " and ".join(
        f"{abs(size):.{decimals}f} m {adverb}{backwards if round(size, decimals) < 0 else forwards}"
        for size, forwards, backwards in parts
    )


def is_utf8(name: str) -> bool:
    """Whether GDAL and JSON can be given it. Python keeps a name's other bytes as lone surrogates."""
    return not re.search("[\ud800-\udfff]", name)
