"""Recognising a downloaded product from its archive, its folder, its metadata file or one of its bands."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import File, Member, file_named, files_in
from fbmreg.io.paths import PathLike, is_remote
from fbmreg.io.products import hyperion, landsat, radar, sentinel2
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.product import Product, siblings_of
from fbmreg.io.products.usgs import MTL_NAME
from fbmreg.redaction import without_query

DEEPEST = 6  # folders down that a product's bands may lie

_MTL_FORMATS = (".TXT", ".XML", ".JSON")  # the first that is there is read


def find_product(path: PathLike) -> Product | None:
    """Recognise a product.

    Args:
        path: Its archive, its folder, its metadata file or one of its band files, in any of GDAL's forms.

    Returns:
        The product, or None for a raster that is no part of one that we know.

    Raises:
        InputError: It is a product, but is incomplete, or the folder or archive holds several.
    """
    name = os.fspath(path)
    try:
        if (file := file_named(name)) is None:
            Path(name).exists()  # raises if the name cannot be one
            return _at_address(name) if is_remote(name) else None
        return _in_folder(file, name) if file.is_dir() else _of_file(file)
    except OSError as error:
        if is_remote(name):
            return _at_address(name)
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None


def _of_file(path: File) -> Product | None:
    if MTL_NAME.fullmatch(path.name):
        return _with_bands(from_mtl(path), path)
    if sentinel2.METADATA_NAME.fullmatch(path.name):
        return _with_bands(_in_folder(path.parent, str(path)), path)
    cube = siblings_of(path).get(re.sub(r"(\.L1R)?(\.(MET|HDR))?$", "", path.name.upper()) + ".L1R")
    # GDAL would read an L1R through its .hdr, whose offset is wrong, and return scrambled pixels without a word.
    if cube is not None:
        return hyperion.from_l1r(cube)
    if path.suffix.upper() == ".MET":
        raise InputError(f"{path}: has no .L1R of the same name beside it; unpack the whole product")
    return _owner_of(path)


def _with_bands(product: Product | None, path: File) -> Product:
    if product is None or not product.files:
        raise InputError(
            f"{path}: none of the band files that it lists is beside it; unpack them there, or give a band file"
        )
    return product


def _owner_of(path: File) -> Product | None:
    for scene, mtl in _mtls(list(siblings_of(path).values())):
        if path.name.upper().startswith(scene):
            with suppress(InputError):  # the band is readable without its metadata
                product = from_mtl(mtl)
                for number, file in product.files.items():
                    if file.name == path.name:
                        return replace(product, named_band=number)
    return _by_name(path)


def _by_name(path: File) -> Product | None:
    return sentinel2.from_band_name(path) or hyperion.from_band_name(path) or landsat.from_band_name(path)


def _at_address(address: str) -> Product | None:
    """A server's folder cannot be listed, so only the band's name is known."""
    product = _by_name(Path(os.devnull, without_query(address).rpartition("/")[2]))
    return product and replace(product, files={})


def _mtls(files: list[File]) -> list[tuple[str, File]]:
    """Each MTL with its scene's name, in one of the formats that it comes in."""
    found: dict[tuple[str, str], tuple[str, File]] = {}
    for suffix in _MTL_FORMATS:
        for file in files:
            if file.suffix.upper() == suffix and (match := MTL_NAME.fullmatch(file.name.upper())):
                found.setdefault((str(file.parent), file.stem.upper()), (match[1], file))
    return list(found.values())


def _in_folder(folder: File, name: str) -> Product | None:
    """A product may be one folder down, as it is when an archive was unpacked into a folder of its own."""
    for depth in (DEEPEST,) if isinstance(folder, Member) else (0, 1):
        files = files_in(folder, depth)
        cubes, mtls = [each for each in files if each.suffix.upper() == ".L1R"], [mtl for _, mtl in _mtls(files)]
        if found := cubes + ([mtl for mtl in mtls if from_mtl(mtl).files] if len(cubes + mtls) > 1 else mtls):
            others = sentinel2.among(files) if isinstance(folder, Member) else {}
            _require_one(name, [*(each.name for each in found), *others])
            return _of_file(found[0])
    files = files_in(folder, DEEPEST)
    products = sentinel2.among(files) | landsat.among(files) | radar.among(files)
    if len(products) > 1 and len({number for each in products.values() for number in each.files}) == 1:
        return None  # one band of several scenes, which may be the tiles of a mosaic
    _require_one(name, list(products))
    return next(iter(products.values()), None)


def _require_one(name: str, products: list[str]) -> None:
    if len(products) > 1:
        raise InputError(f"{name}: holds several products, such as {products[0]} and {products[1]}; name one of them")
