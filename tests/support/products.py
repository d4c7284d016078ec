"""Small products, for the tests."""

import numpy as np
from rasterio import Affine

from tests.support.pairs import GRID, write
from tests.support.strips import write_mtl


def landsat(folder, values, quality=None):
    """A Collection 2 product: four bands of 30 m, and one of 15 m."""
    folder.mkdir()
    for number in (2, 3, 4, 5):
        write(folder / f"LC08_B{number}.TIF", values + number * (values > 0).astype(values.dtype))
    pan = GRID @ Affine.translation(0.25, 0.25) @ Affine.scale(0.5)
    write(folder / "LC08_B8.TIF", values.repeat(2, 0).repeat(2, 1)[:-1, :-1], transform=pan)
    write(folder / "LC08_QA.TIF", np.zeros_like(values) if quality is None else quality)
    names = {f"FILE_NAME_BAND_{number}": f"LC08_B{number}.TIF" for number in range(1, 9)}
    about = {
        "SPACECRAFT_ID": "LANDSAT_8",
        "SENSOR_ID": "OLI_TIRS",
        "PROCESSING_LEVEL": "L1TP",
        "COLLECTION_NUMBER": "02",
    }
    write_mtl(folder / "LC08_MTL.txt", **about, **names, FILE_NAME_QUALITY_L1_PIXEL="LC08_QA.TIF")
    return folder
