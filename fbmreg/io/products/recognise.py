"""Recognising a downloaded product from its archive, its folder, its metadata file or one of its bands."""

import os
import re
from dataclasses import replace
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.archives import File, Member, file_named, files_in
from fbmreg.io.paths import PathLike, is_remote
from fbmreg.io.products import landsat, radar, stac_item
from fbmreg.io.products.band_files import mtls_among, owner_by_name, owner_of
from fbmreg.io.products.mtl import from_mtl
from fbmreg.io.products.product import Product, siblings_of
from fbmreg.io.products.sentinel import sentinel2, theia
from fbmreg.io.products.spectrometers import desis, emit, enmap, hdf5, hyperion, prisma
from fbmreg.io.products.usgs import MTL_NAME
from fbmreg.io.stac import Item, item_named
from fbmreg.redaction import base_name, without_query

DEEPEST = 6  # folders down that a product's bands may lie

_HDF5_SUFFIXES = (".NC", ".NC4", ".HE5", ".H5", ".HDF5")


def find_product(path: PathLike) -> Product | None:
    """Recognise a product.

    Args:
        path: Its archive, its folder, its metadata file, its STAC item or a band file, in any of GDAL's forms.

    Returns:
        The product, or None for a raster that is no part of one that we know.

    Raises:
        InputError: It is a product, but is incomplete, or the folder or archive holds several.
    """
    name = os.fspath(path)
    try:
        if item := item_named(name) if not sentinel2.METADATA_NAME.fullmatch(base_name(name)) else None:
            return _of_item(item, name)
        if (file := file_named(name)) is None:
            Path(name).exists()  # raises if the name cannot be one
            return _at_address(name) if is_remote(name) else None
        return _in_folder(file, name) if file.is_dir() else _of_file(file)
    except OSError as error:
        if is_remote(name):
            return _at_address(name)
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from None


def name_within(folder: str, name: str) -> str:
    """The name of something in a folder or an archive, from there."""
    file = file_named(folder)
    starts = (f"{each}".rstrip("./") + "/" for each in ([file, file.absolute()] if file else []))
    inner = name.replace("\\", "/")
    return next(
        (inner.removeprefix(each) for each in (s.replace("\\", "/") for s in starts) if inner.startswith(each)), name
    )


def _of_item(item: Item, name: str) -> Product:
    """A spectrometer's cube says more of itself than its item does."""
    for file in stac_item.local_rasters(item):
        if (product := _spectrometer(file)) and any(band.wavelength_nm for band in product.bands.values()):
            return replace(product, item=item.id)
    return stac_item.from_item(item, name)


def _spectrometer(file: File) -> Product | None:
    if file.suffix.upper() not in _HDF5_SUFFIXES or not hdf5.is_hdf5(file):
        return enmap.from_file(file) or desis.from_file(file)
    try:
        with hdf5.opened(file) as container, hdf5.understanding(file):
            return emit.from_file(file, container) or prisma.from_file(file, container)
    except InputError:
        if emit.NAME.fullmatch(file.name) or prisma.NAME.fullmatch(file.name):
            raise
        return None  # GDAL may make more of it


def _spectrometers_among(files: list[File]) -> list[File]:
    """One file of each scene."""
    scenes = {}
    for file in sorted(files, key=lambda each: each.suffix.upper() == ".XML"):
        match = enmap.NAME.fullmatch(file.name.upper()) or desis.NAME.fullmatch(file.name.upper())
        if match or emit.is_scene(file) or prisma.is_scene(file):
            scenes[str(file.parent), match["scene"] if match else file.name] = file
    return list(scenes.values())


def _refuse_snap(path: File) -> None:
    """SNAP keeps a product's bands in a folder, as ENVI files, and may place them by tables that GDAL does not read."""
    name = path.name.rpartition(".")[0].upper() + ".DATA"
    folders = [path] if path.is_dir() else [each for each in path.parent.iterdir() if each.name.upper() == name]
    bands = [each for folder in folders for each in files_in(folder, 0) if each.suffix.upper() == ".IMG"]
    if len(bands) > path.is_dir():  # a folder of one band is read as that
        remedy = f"name one of its bands, such as {bands[0]}, or export it from SNAP as a GeoTIFF"
        raise InputError(f"{path}: is a product of SNAP's, which is not read whole; {remedy}")


def _of_file(path: File) -> Product | None:
    if path.suffix.upper() == ".DIM":
        _refuse_snap(path)
    if product := _spectrometer(path):
        return product
    if match := theia.METADATA_NAME.fullmatch(path.name.upper()):
        products = theia.among(files_in(path.parent, 0))
        return _with_bands(products.get((str(path.parent), match["scene"])), path)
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
    return owner_of(path)


def _with_bands(product: Product | None, path: File) -> Product:
    if product is None or not product.files:
        raise InputError(
            f"{path}: none of the band files that it lists is beside it; unpack them there, or give a band file"
        )
    return product


def _at_address(address: str) -> Product | None:
    """A server's folder cannot be listed, so only the band's name is known."""
    name = without_query(address).rpartition("/")[2]
    if emit.NAME.fullmatch(name) or prisma.NAME.fullmatch(name):
        raise InputError(f"{address}: an EMIT or PRISMA product cannot be read on a server; download it")
    return owner_by_name(name)


def _in_folder(folder: File, name: str) -> Product | None:
    """A product may be one folder down, as it is when an archive was unpacked into a folder of its own."""
    if folder.suffix.upper() == ".DATA":
        _refuse_snap(folder)
    for depth in (DEEPEST,) if isinstance(folder, Member) else (0, 1):
        files = files_in(folder, depth)
        cubes, mtls = [each for each in files if each.suffix.upper() == ".L1R"], [mtl for _, mtl in mtls_among(files)]
        if found := cubes + ([mtl for mtl in mtls if from_mtl(mtl).files] if len(cubes + mtls) > 1 else mtls):
            others = [*_named(name, sentinel2.among(files)), *_names(name, _spectrometers_among(files))]
            _require_one(name, _names(name, found) + others * isinstance(folder, Member))
            return _of_file(found[0])
    files = files_in(folder, DEEPEST)
    products = sentinel2.among(files) | landsat.among(files) | theia.among(files) | radar.among(files)
    products |= hyperion.among(files)
    cubes = _spectrometers_among(files)
    if not cubes and len(products) > 1 and len({number for each in products.values() for number in each.files}) == 1:
        return None  # one band of several scenes, which may be the tiles of a mosaic
    _require_one(name, _named(name, products) + _names(name, cubes))
    return _spectrometer(cubes[0]) if cubes else next(iter(products.values()), None)


def _names(folder: str, files: list[File]) -> list[str]:
    return [name_within(folder, str(file)) for file in files]


def _named(folder: str, products: dict[tuple[str, str], Product]) -> list[str]:
    return [name_within(folder, f"{inner.rstrip('./')}/{scene}").rstrip("/") or folder for inner, scene in products]


def _require_one(name: str, products: list[str]) -> None:
    if len(products) > 1:
        raise InputError(f"{name}: holds several products, such as {products[0]} and {products[1]}; name one of them")
