"""Recognising a downloaded product from its folder, its metadata file or one of its bands."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.products import hyperion, landsat, sentinel2
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.product import Product, siblings_of
from fbmreg.io.products.usgs import MTL_NAME


def find_product(path: Path) -> Product | None:
    """Recognise a product.

    Args:
        path: Its folder, its metadata file or one of its band files.

    Returns:
        The product, or None for a raster that is no part of one that we know.

    Raises:
        InputError: It is a product, but is incomplete, or the folder holds several.
    """
    try:
        if path.is_dir():
            return _in_folder(path)
        if not path.is_file():
            return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None
    if MTL_NAME.fullmatch(path.name):
        return _with_bands(from_mtl(path), path)
    cube = siblings_of(path).get(re.sub(r"(\.L1R)?(\.(MET|HDR))?$", "", path.name.upper()) + ".L1R")
    # GDAL would read an L1R through its .hdr, whose offset is wrong, and return scrambled pixels without a word.
    if cube is not None:
        return hyperion.from_l1r(cube)
    if path.suffix.upper() == ".MET":
        raise InputError(f"{path}: has no .L1R of the same name beside it; unpack the whole product")
    return _owner_of(path)


def _with_bands(product: Product, path: Path) -> Product:
    if not product.files:
        raise InputError(
            f"{path}: none of the band files that it lists is beside it; unpack them there, or give a band file"
        )
    return product


def _owner_of(path: Path) -> Product | None:
    if product := sentinel2.from_band_name(path):
        return product
    for name, sibling in siblings_of(path).items():
        if (match := MTL_NAME.fullmatch(name)) and path.name.upper().startswith(match[1]):
            with suppress(InputError):  # the band is readable without its metadata
                product = from_mtl(sibling)
                for number, file in product.files.items():
                    if file.name == path.name:
                        return replace(product, named_band=number)
    return hyperion.from_band_name(path) or landsat.from_band_name(path)


def _in_folder(folder: Path) -> Product | None:
    """A product may be one folder down, as it is when an archive was unpacked into a folder of its own."""
    for pattern in ("*", "*/*"):
        paths = sorted(folder.glob(pattern))
        cubes, mtls = (
            [p for p in paths if p.suffix.upper() == ".L1R" and p.is_file()],
            [p for p in paths if MTL_NAME.fullmatch(p.name)],
        )
        found = cubes + ([path for path in mtls if from_mtl(path).files] if len(cubes + mtls) > 1 else mtls)
        if len(found) > 1:
            raise InputError(f"{folder}: holds several products; name one, such as {found[0].name} or {found[1].name}")
        if found:
            return find_product(found[0])
    return sentinel2.in_folder(folder)
