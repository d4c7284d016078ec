"""The real pairs of the fragment benchmark, by their files in the imagery folder."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

from studies.samples import Sample, injected, registered


class RealPair(NamedTuple):
    name: str
    files: tuple[str, str]
    bands: tuple[int, int] = (1, 1)
    one_scene: bool = False  # two bands of one scene have a known offset, so a shift can be injected
    degrees: float = 0

    def sample(self, folder: Path, count: int, rng: np.random.Generator, side: int = 15) -> Sample:
        paths = [str(folder / name) for name in self.files]
        if self.one_scene:
            return injected(tuple(map(_read, paths, self.bands)), count, rng, self.degrees, side)
        with registered(*paths, ref_bidx=self.bands[0], bidx=self.bands[1]) as images:
            return images.sample(count, rng, side)


def _read(path: str, band: int) -> np.ndarray:
    with rasterio.open(path) as source:
        return np.ma.masked_equal(source.read(band, masked=True), 0).astype(float).filled(np.nan)


_BLUE, _RED, _INFRARED = (f"zion/landsat_b{band}.tif" for band in (2, 4, 5))
_NANJING = "nanjing/LT51200382000124BJC00_Nanjing", "nanjing/LT51200382002193BJC00_Nanjing"
_ABU_DHABI = (
    "abu-dhabi/S2A_OPER_MSI_L1C_TL_MTI__20160120T104345_A003020_T39QZG_B04.tif",
    "abu-dhabi/T40QBM_20180328T065919_B04.tif",
)
_BERLIN = "berlin/ref_S2A_20160608T153121_T33UUU_sub.jp2", "berlin/tgt_S2A_20160529T153631_T33UUU_sub.jp2"
_SOUTH = "montana-south/LC804014193_B1.TIF", "montana-south/LC804014193_B4.TIF", "montana-south/LT05_040028_B3.TIF"
_WEST = "montana-west/LC08_L1TP_041027_20150604_20170226_01_T1_B{}.TIF"

DEVELOPED_ON = (
    RealPair("Zion, Landsat 8 blue and red", (_BLUE, _RED), one_scene=True),
    RealPair("Zion, blue and near infrared", (_BLUE, _INFRARED), one_scene=True),
    RealPair("the same, rotated 17°", (_BLUE, _INFRARED), one_scene=True, degrees=17),
    RealPair("Nanjing, Landsat 5, two years apart", _NANJING, (4, 4)),
    RealPair("the same, blue and short-wave infrared", _NANJING, (1, 5)),
    RealPair("Abu Dhabi, Sentinel-2, two years apart", _ABU_DHABI),
)
SELECTED_ON = (
    RealPair("Montana, Landsat 8 coastal and red", _SOUTH[:2], one_scene=True),
    RealPair("Montana under cloud, coastal and red", (_WEST.format(1), _WEST.format(4)), one_scene=True),
    RealPair("Mono Lake, Hyperion red and blue", ("hyperion/mono_lake.png",) * 2, (1, 3), one_scene=True),
    RealPair("Berlin, Sentinel-2, ten days apart", _BERLIN),
    RealPair("Montana, eight years apart", _SOUTH[1:]),
    RealPair("Pennsylvania, July and November", ("pennsylvania/july5.tif", "pennsylvania/nov5.tif")),
)
