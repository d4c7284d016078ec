"""A DEM as one of the two images: which it is, the sun to shade it by, and the scenes with that shading."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.image import Remembered, View, sample
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.metres import east_and_north, has_metres
from fbmreg.geometry.pixels import centres
from fbmreg.io.products.sun import sun_of
from fbmreg.notices import Code, Notice
from fbmreg.records.inputs import SunRecord
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scene, Scenes
from fbmreg.sensor.shading import Hillshade, Likeness, Sun, likeness

_MORNING = {True: 145.0, False: 50.0}  # the azimuth that most satellites see, north and south of the equator
_USUAL_ELEVATION = 45.0  # shading says little of the elevation, which in turn changes it little
_MOST_FITTED_PIXELS = 700**2


@dataclass(frozen=True)
class PairWithHeights:
    """Two scenes, of which exactly one holds heights, or seems to."""

    scenes: Scenes
    role: str
    settings: Settings

    @classmethod
    def among(cls, scenes: Scenes, settings: Settings) -> PairWithHeights | None:
        """None if neither holds heights. Two DEMs are like images, and are matched as they are."""
        roles = [role for role in ("reference", "moving") if getattr(scenes, role).unmasked.reading.kind == "heights"]
        if len(roles) > 1:
            roles = [role for role in roles if cls(scenes, role, settings).is_declared]
        if len(roles) != 1:
            return None
        found = cls(scenes, roles[0], settings)
        if not has_metres(found._dem.record.grid) and found.is_declared:
            raise InputError(f"{found._dem.record.path}: has no CRS, so its slopes are not known; georeference it")
        return found if has_metres(found._dem.record.grid) else None

    @property
    def is_declared(self) -> bool:
        """Whether the user said that they are heights."""
        return (self.settings.ref_kind if self.role == "reference" else self.settings.kind) == "heights"

    def suns_to_try(self) -> list[SunRecord]:
        """The known one, or else two guesses. Shading looks alike within 45° of the true sun, or of its opposite."""
        azimuth = self.settings.sun_azimuth
        elevation = self.settings.sun_elevation
        told = sun_of(self._image.source, self._image.raster)
        elevation = elevation or (told.elevation if told else _USUAL_ELEVATION)
        if azimuth is not None:
            return [SunRecord(azimuth_deg=azimuth, elevation_deg=elevation, source="given")]
        if told:
            return [SunRecord(azimuth_deg=told.azimuth, elevation_deg=elevation, source="metadata")]
        position = self._dem.record.grid.to_lon_lat(self._dem.record.box.middle)
        usual = _MORNING[position is None or bool(position[1] > 0)]
        return [SunRecord(azimuth_deg=usual + turn, elevation_deg=elevation, source="estimated") for turn in (0, 90)]

    def likeness(self, mapping: Mapping) -> Likeness:
        """How much the other image looks like their shading, and like the values themselves."""
        heights = self._dem.masking.image
        image = self._image.image
        there, back = (mapping.inverse, mapping.forward)[:: 1 if self.role == "reference" else -1]
        part = heights.box.under(image.box, back)
        size = mapping.pixel_size(self.scenes.moving.image.box.middle)
        size = size if self.role == "reference" else 1 / size  # the image's pixel, in those of the heights
        factor = max(math.ceil(math.sqrt(part.area / _MOST_FITTED_PIXELS)), round(size), 1)
        theirs = View(heights, part, factor).loaded()
        ours = View(image, image.box, max(round(factor / size), 1))
        seen = sample(ours, ours.from_image(there(theirs.to_image(centres(theirs.box)))))
        return likeness(theirs.values, _metres(self._dem) * factor, seen) if seen.size else Likeness()

    @property
    def notice(self) -> Notice:
        """The warning for a run that went on without a clear answer."""
        name = self._dem.record.name
        flag = "--ref-kind" if self.role == "reference" else "--kind"
        if self.is_declared:
            text = f"the other image looks little like the shading of {name}; check that it holds heights"
        else:
            text = f"{name} may hold heights, and was matched as a plain image; if it does, give {flag} heights"
        return Notice(Code.HEIGHTS_UNCERTAIN, text)

    def shaded(self, sun: SunRecord) -> Scenes:
        """The scenes, with the heights seen under this sun."""
        return replace(self.scenes, **{self.role: _shaded(self._dem, sun)})

    @property
    def _dem(self) -> Scene:
        return getattr(self.scenes, self.role)

    @property
    def _image(self) -> Scene:
        return self.scenes.moving if self.role == "reference" else self.scenes.reference


def shaded_as_found(scenes: Scenes, settings: Settings, ref_sun: SunRecord | None, sun: SunRecord | None) -> Scenes:
    """The scenes under the sun that a stage found, unless the settings now give another, or another kind of image."""
    heights = PairWithHeights.among(scenes, settings)
    found = ref_sun if heights and heights.role == "reference" else sun
    if heights is None or not (found or heights.is_declared):
        return scenes
    if found is None or settings.sun_azimuth is not None:
        return heights.shaded(heights.suns_to_try()[0])
    return heights.shaded(found.model_copy(update={"elevation_deg": settings.sun_elevation or found.elevation_deg}))


def _shaded(scene: Scene, sun: SunRecord) -> Scene:
    shading = Hillshade(scene.masking.image, _metres(scene), Sun(sun.azimuth_deg, sun.elevation_deg))
    record = scene.record.model_copy(update={"kind": "heights", "sun": sun})
    return replace(scene, record=record, image=Remembered(shading, {}), shading=shading)


def _metres(scene: Scene) -> np.ndarray:
    """The sun's azimuth is from true north, which near the poles is far from the grid's."""
    return east_and_north(scene.record.grid, scene.record.box, scene.record.box.middle, is_true_north=True)
