"""The product that one band file belongs to, whether the user names that file or a STAC item does."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import File
from fbmreg.io.products import landsat
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.product import Product, siblings_of
from fbmreg.io.products.sentinel import sentinel2, theia
from fbmreg.io.products.spectrometers import hyperion
from fbmreg.io.products.usgs import MTL_NAME

_MTL_FORMATS = (".TXT", ".XML", ".JSON", ".L1T", ".L1G", ".L1GST")  # the first that is there is read


def owner_of(path: File) -> Product | None:
    """By the metadata beside the file, or else by its name. None if it is no band of a mission that we know."""
    for scene, mtl in mtls_among(list(siblings_of(path).values())):
        if path.name.upper().startswith(scene):
            with suppress(InputError):  # the band is readable without its metadata
                product = from_mtl(mtl)
                for number, file in product.files.items():
                    if file.name == path.name:
                        return replace(product, named_band=number)
    return _by_name(path)


def owner_by_name(name: str) -> Product | None:
    """By a file's name alone, as on a server, whose folders cannot be listed. The product has no files."""
    product = _by_name(Path(os.devnull, name))
    return product and replace(product, files={})


def _by_name(path: File) -> Product | None:
    missions = (sentinel2, hyperion, landsat, theia)
    return next(filter(None, (mission.from_band_name(path) for mission in missions)), None)


def mtls_among(files: list[File]) -> list[tuple[str, File]]:
    """Each MTL with its scene's name, in one of the formats that it comes in."""
    found: dict[tuple[str, str], tuple[str, File]] = {}
    for suffix in _MTL_FORMATS:
        for file in files:
            if file.suffix.upper() == suffix and (match := MTL_NAME.fullmatch(file.name.upper())):
                found.setdefault((str(file.parent), file.stem.upper()), (match[1], file))
    return list(found.values())
