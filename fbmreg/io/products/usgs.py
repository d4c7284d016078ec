"""The metadata of USGS products: MTL files as text, XML or JSON, and Hyperion's MET."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.limits import MOST_METADATA_BYTES
from fbmreg.io.text import decoded, read_bytes, read_text, read_xml

MTL_NAME = re.compile(r"(.*)_MTL(_\w+)?\.(TXT|XML|JSON|L1T|L1G|L1GST)", re.I)

_PADDING = re.compile(rb"(?:\0\0)+\Z")  # USGS filled its older files up to a fixed size


@dataclass(frozen=True)
class Metadata:
    path: File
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


def read_metadata(path: File) -> Metadata:
    parse = {".XML": _from_xml, ".JSON": _from_json}.get(path.suffix.upper(), _from_lines)
    groups: dict[str, dict[str, str]] = {}
    try:
        for group, key, value in parse(path):
            groups.setdefault(group.upper(), {}).setdefault(key.upper(), value.strip())
    except InputError:
        raise
    except (ValueError, RecursionError, AttributeError) as error:
        raise InputError(f"{path}: is not whole ({error}); fetch it again") from None
    if not groups:
        raise InputError(f"{path}: holds no `NAME = value` lines; give the product's MTL or MET file as downloaded")
    return Metadata(path, groups)


def _from_xml(path: File) -> Iterator[tuple[str, str, str]]:
    root = read_xml(path, MOST_METADATA_BYTES)
    return ((group.tag, each.tag, each.text or "") for group in root.iter() for each in group if not len(each))


def _from_json(path: File) -> Iterator[tuple[str, str, str]]:
    groups = [("", json.loads(read_text(path, MOST_METADATA_BYTES)))]
    for group, content in groups:
        groups += [(key, value) for key, value in content.items() if isinstance(value, dict)]
        yield from ((group, key, str(value)) for key, value in content.items() if not isinstance(value, dict))


def _from_lines(path: File) -> Iterator[tuple[str, str, str]]:
    text = decoded(_PADDING.sub(b"", read_bytes(path, MOST_METADATA_BYTES)), path)
    opened = [""]
    for line in text.split("\n"):
        key, equals, value = (part.strip(" \t\0\xa0") for part in line.partition("="))
        key, value = key.upper(), value.strip("\"'")
        if key == "GROUP":
            opened.append(value.upper())
        elif key == "END_GROUP":
            opened = opened[:-1] or [""]
        elif equals:
            yield opened[-1], key, value
