"""What is known of a product and of its bands, whatever its mission."""

from dataclasses import dataclass, field
from typing import Literal

from fbmreg.io.archives import File, files_in
from fbmreg.io.products.usgs import Metadata
from fbmreg.io.raster.masks import Rule
from fbmreg.notices import Notice

TERRAIN_CORRECTED = ("L1T", "L1GT", "L1GST", "L2")  # the starts of processing levels that have used a DEM


@dataclass(frozen=True)
class BandInfo:
    """One band of a product or raster. Its number is the one that `--bidx` takes."""

    number: int
    name: str
    wavelength_nm: float | None = None
    use: Literal["good", "poor", "empty"] = "good"  # a poor band is matched only when asked for, or the only one


def band_table(wavelengths: dict[int, float], poor: set[int]) -> dict[int, BandInfo]:
    return {n: BandInfo(n, f"B{n}", nm, "poor" if n in poor else "good") for n, nm in wavelengths.items()}


@dataclass(frozen=True)
class Quality:
    """A product's own band of cloud, and the rule that marks what is to be left out."""

    name: str
    file: File
    rule: Rule


@dataclass(frozen=True)
class Product:
    """A download of one scene: its bands by their own numbers, their files, and what is known of its geometry."""

    kind: str
    bands: dict[int, BandInfo]
    files: dict[int, File]  # of the bands that are there
    metadata: Metadata | None = None
    terrain_corrected: bool = True
    look_angle_deg: float | None = None
    quality: Quality | None = None
    cube: File | None = None  # an L1R, which holds every band
    named_band: int | None = None  # the one whose file was given
    notices: list[Notice] = field(default_factory=list)

    @property
    def companions(self) -> list[File]:
        """The files beside its bands that matching reads."""
        return ([self.metadata.path] if self.metadata else []) + ([self.quality.file] if self.quality else [])


def lone_band(path: File, mission: str, level: str, bands: dict[int, BandInfo], number: int) -> Product | None:
    """The product of a band file without metadata. Its processing level says whether a DEM was already applied."""
    if number not in bands:
        return None
    corrected = level.startswith(TERRAIN_CORRECTED)
    return Product(f"{mission} {level}", bands, {number: path}, terrain_corrected=corrected, named_band=number)


def siblings_of(path: File) -> dict[str, File]:
    """By their names in capitals: archives and file systems change the case."""
    return {each.name.upper(): each for each in files_in(path.parent, 0)}
