"""Every file that an input stands on: its product's files, its sidecars, its archive, and the sources of a VRT."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import file_named
from fbmreg.io.paths import is_remote, on_disk
from fbmreg.io.products.recognise import find_product
from fbmreg.io.products.tiles import rasters_in
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.georeferencing import geolocation_files
from fbmreg.io.raster.vectors import vector_files

_PLAIN = (".json", ".geojson", ".toml", ".txt", ".csv", ".xml")
_SELF_CONTAINED = (".tif", ".tiff", ".jp2")  # these depend on nothing outside their own folder


def files_behind(inputs: Iterable[str | os.PathLike[str]], folders: Iterable[Path]) -> set[str]:
    """The files on disk that GDAL reads for the inputs. One that cannot be opened stands for itself alone.

    `folders` are where the outputs go. The tiles of a mosaic that lie elsewhere are listed, and not opened.
    """
    given, near = {os.fspath(each) for each in inputs}, {os.path.realpath(folder) for folder in folders}
    names, seen = given | {str(part) for name in given for part in _parts(name)}, set()
    while names:
        seen.add(name := names.pop())
        is_far = name.lower().endswith(_SELF_CONTAINED) and os.path.realpath(Path(name).parent) not in near
        is_raster = not name.lower().endswith(_PLAIN) and not is_remote(name)
        if is_raster and (name in given or not is_far or on_disk(name) != name):
            with suppress(InputError), open_raster(name) as raster:
                names |= {*raster.dataset.files, *geolocation_files(raster.dataset)} - seen
    return {file for name in seen if (file := on_disk(name))}


def _parts(name: str) -> list[object]:
    with suppress(InputError, OSError, ValueError):
        if product := find_product(name):
            return [*product.files.values(), *product.companions, *product.read_too]
        file = file_named(name)
        return [*(rasters_in(file) if file and file.is_dir() else vector_files(name))]
    return []
