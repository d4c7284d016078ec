"""What to advise when a run is refused: only what it has not tried, and what its inputs allow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from fbmreg.errors import Refusal, RegistrationError, Remedy
from fbmreg.io.raster.elevation import tiles_over
from fbmreg.records.settings import Settings
from fbmreg.redaction import base_name
from fbmreg.scenes.scene import Scenes
from fbmreg.scenes.terrain import plan_terrain

_NEARLY_ALL = 0.98
_COARSE = 2  # a DEM's pixel, in those of the coarser image


@contextmanager
def advising(scenes: Scenes, settings: Settings) -> Iterator[None]:
    """End the message of a refusal in this block with those of its remedies that apply."""
    try:
        yield
    except RegistrationError as refusal:
        _blame_masks(scenes)
        remedies = refusal.remedies if isinstance(refusal, Refusal) else ()
        # Whatever failed, relief is then the likeliest cause.
        if remedies and (lacks_heights(scenes, settings) or _coarse_dem(scenes, settings)):
            remedies = list(dict.fromkeys([Remedy.DEM, *remedies]))
        if advice := [text for remedy in remedies if (text := _worded(remedy, scenes, settings))]:
            listed = ", ".join(advice[:-1]) + ", or " * (len(advice) > 1) + advice[-1]
            refusal.args = (f"{refusal}; {listed}",)
            refusal.remedies = ()  # type: ignore[attr-defined]
        raise


def _blame_masks(scenes: Scenes) -> None:
    for scene in (scenes.moving, scenes.reference):
        for name, share in scene.record.masked.items():
            if share > _NEARLY_ALL:
                raise Refusal(
                    f"{name} masks {share:.0%} of {scene.record.name}; {scene.masking.remedy(name)}"
                ) from None


def may_need_dem(scenes: Scenes, settings: Settings) -> bool:
    """Whether a DEM is not given, and an image is not known to be terrain-corrected."""
    products = [scene.source.product for scene in (scenes.reference, scenes.moving)]
    return not settings.dem and not all(product and product.terrain_corrected for product in products)


def lacks_heights(scenes: Scenes, settings: Settings) -> str | None:
    """The name of an image that has RPCs, if no DEM is given to use them with."""
    names = [scene.record.name for scene in (scenes.moving, scenes.reference) if scene.record.grid.rpc]
    return names[0] if names and not settings.dem else None


def _coarse_dem(scenes: Scenes, settings: Settings) -> str | None:
    """The advice to give a finer DEM, if the one in use is too coarse to hold the relief that the images show."""
    terrain = plan_terrain(scenes, settings)[0]
    if terrain is None:
        return None
    mapped = terrain.mapped
    tiles = tiles_over(terrain.files, mapped, mapped.box)
    sizes = [each.record.grid.pixel_m(each.record.grid.box.middle) for each in (scenes.reference, scenes.moving)]
    finest = min(tiles, key=tiles.__getitem__, default=None)
    dem_m = tiles[finest] * (mapped.pixel_m(mapped.box.middle) or 0) if finest else 0
    if finest is None or dem_m < _COARSE * max(filter(None, sizes), default=math.inf):
        return None
    return f"give a finer --dem than {base_name(finest)}, whose pixels of {dem_m:.3g} m may miss the relief"


def _worded(remedy: Remedy, scenes: Scenes, settings: Settings) -> str | None:
    choices = {"--bidx": scenes.moving, "--ref-bidx": scenes.reference}
    band_flags = " or ".join(flag for flag, scene in choices.items() if len(scene.source.bands) > 1)
    has_mask = settings.mask or settings.ref_mask
    if remedy is Remedy.DEM and settings.dem:
        return _coarse_dem(scenes, settings)
    applies, text = {
        Remedy.SAME_GROUND: (True, "check that they show the same clear ground"),
        Remedy.BAND: (True, f"match other bands with {band_flags}" if band_flags else "give files of more alike bands"),
        Remedy.MASK: (
            True,
            f"{'check that the mask hides' if has_mask else 'give --mask for'} cloud, water and changed ground",
        ),
        Remedy.SEARCH: (True, "raise --search-px"),
        Remedy.GCPS: (True, "check --gcps" if settings.gcps else "give --gcps"),
        Remedy.MODEL: (settings.model not in ("auto", "local"), "try --model auto"),
        Remedy.DEM: (
            may_need_dem(scenes, settings),
            f"give --dem for the RPCs of {name}"
            if (name := lacks_heights(scenes, settings))
            else "give --dem if an image is not terrain-corrected",
        ),
        Remedy.MORE_FRAGMENTS: (True, "raise max_fragments, as --preset thorough does"),
        Remedy.IGNORE_MOVING: (
            settings.moving_ground == "auto",
            "add --moving-ground ignore if only still ground matters",
        ),
        Remedy.STABLE: (
            settings.moving_ground != "auto",
            "check that --stable marks only still ground"
            if settings.stable
            else "give --stable, a mask of the ground that is still",
        ),
        Remedy.HEADERS: (True, "give `fbmreg track` --model none to take the headers as they are"),
        Remedy.AFFINE: (True, "give --model affine if the ground is still and an image is distorted"),
        Remedy.ONE_BAND: (True, "add --no-each-band if only the band that was matched matters"),
        Remedy.MAX_ERROR: (True, "raise --max-error to that figure"),
    }[remedy]
    return text if applies else None
