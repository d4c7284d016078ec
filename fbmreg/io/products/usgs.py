"""The `NAME = value` metadata of USGS products: MTL files, and Hyperion's MET."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.text import read_text

MTL_NAME = re.compile(r"(.*)_MTL(_\w+)?\.TXT", re.I)


@dataclass(frozen=True)
class Metadata:
    path: Path
    groups: dict[str, dict[str, str]]  # in the file's order, with names in capitals

    def get(self, *keys: str) -> str | None:
        """From the first group that has one of the keys: a Level-2 file repeats its Level-1 parent's further down."""
        return next((group[key] for group in self.groups.values() for key in keys if key in group), None)

    def number(self, key: str) -> float | None:
        """None if it is missing or, like a look angle that is UNAVAILABLE, not a number."""
        try:
            value = float(self.get(key) or "nan")
        except ValueError:
            return None
        return value if math.isfinite(value) else None


def read_metadata(path: Path) -> Metadata:
    groups: dict[str, dict[str, str]] = {}
    opened = [""]
    for line in read_text(path, MOST_METADATA_BYTES, fallback="latin-1").split("\n"):
        key, equals, value = (part.strip(" \t\0\xa0") for part in line.partition("="))
        key, value = key.upper(), value.strip("\"'")
        if key == "GROUP":
            opened.append(value.upper())
        elif key == "END_GROUP":
            opened = opened[:-1] or [""]
        elif equals:
            groups.setdefault(opened[-1], {}).setdefault(key, value)
    if not groups:
        raise InputError(
            f"{path}: holds no `NAME = value` lines; give the product's MTL or MET text file as downloaded"
        )
    return Metadata(path, groups)
