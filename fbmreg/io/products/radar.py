"""Terrain-corrected radar that comes as one file for each polarisation."""

from fbmreg.io.archives import File
from fbmreg.io.products.product import BandInfo, Product
from fbmreg.io.raster.kinds import POLARISATION, POLARISATIONS


def among(files: list[File]) -> dict[str, Product]:
    """The products that GeoTIFFs make up, if their names differ only in the polarisation."""
    scenes: dict[str, dict[str, File]] = {}
    for file in files:
        if file.suffix.upper() in (".TIF", ".TIFF") and (found := list(POLARISATION.finditer(file.stem))):
            scene = file.stem[: found[-1].start()] + file.stem[found[-1].end() :]
            scenes.setdefault(scene, {})[found[-1][1].upper()] = file
    return {scene: _product(layers) for scene, layers in scenes.items() if len(layers) > 1}


def _product(layers: dict[str, File]) -> Product:
    names = dict(enumerate(sorted(layers, key=POLARISATIONS.index), 1))
    bands = {number: BandInfo(number, name) for number, name in names.items()}
    return Product("radar", bands, {number: layers[name] for number, name in names.items()}, terrain_corrected=False)
