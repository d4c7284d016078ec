"""Every file that an input stands on: its product's files, its sidecars, its archive, and the sources of a VRT."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.paths import on_disk
from fbmreg.io.products.recognise import find_product
from fbmreg.io.raster.datasets import open_raster

_PLAIN = (".json", ".geojson", ".toml", ".txt", ".csv", ".xml")


def files_behind(inputs: Iterable[str | os.PathLike[str]]) -> set[str]:
    """A file that cannot be opened stands for itself alone."""
    names = {os.fspath(each) for each in inputs}
    files = {str(file) for name in names for file in _product_files(name)}
    seen = set()
    while names:
        seen.add(name := names.pop())
        if file := on_disk(name):
            files.add(file)
            if not name.lower().endswith(_PLAIN):
                with suppress(InputError), open_raster(name) as raster:
                    names |= set(raster.files) - seen
    return files


def _product_files(name: str) -> list[Path]:
    with suppress(InputError):
        if product := find_product(Path(name)):
            return [*product.files.values(), *product.companions]
    return []
