"""Terrain-corrected radar that comes as one file for each polarisation."""

import re

from fbmreg.io.archives import File
from fbmreg.io.products.product import Product
from fbmreg.io.raster.band_info import BandInfo
from fbmreg.io.raster.values.kinds import POLARISATION, POLARISATIONS

# The names of HyP3 and OPERA, by which one polarisation is told from the DEM, the mask and the angles beside it.
_PROCESSED = re.compile(r"S1[A-D]_\w+_RTC\d+_|OPERA_L2_RTC", re.I)


def among(files: list[File]) -> dict[tuple[str, str], Product]:
    """The products that GeoTIFFs make up, by their folders and their names without the polarisation."""
    scenes: dict[tuple[str, str], dict[str, File]] = {}
    for file in files:
        if file.suffix.upper() in (".TIF", ".TIFF") and (found := list(POLARISATION.finditer(file.stem))):
            scene = file.stem[: found[-1].start()] + file.stem[found[-1].end() :]
            scenes.setdefault((str(file.parent), scene), {})[found[-1][1].upper()] = file
    return {key: _product(layers) for key, layers in scenes.items() if len(layers) > 1 or _PROCESSED.match(key[1])}


def _product(layers: dict[str, File]) -> Product:
    names = dict(enumerate(sorted(layers, key=POLARISATIONS.index), 1))
    bands = {number: BandInfo(number, name, fill=0) for number, name in names.items()}
    return Product("radar", bands, {number: layers[name] for number, name in names.items()}, terrain_corrected=False)
