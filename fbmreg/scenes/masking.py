"""A scene's masks: the user's and the product's own, what each hides, and what to do if that is everything."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.image import Image
from fbmreg.io.products.product import Quality
from fbmreg.io.products.sentinel.sentinel2 import CLOUDED_CLASSES
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import Raster, open_raster
from fbmreg.io.raster.masks import Mask, Masked, RasterMask, open_mask
from fbmreg.records.settings import Settings
from fbmreg.redaction import base_name

STABLE = "--stable"

_MOST_CLASSES = 20


class MaskChoice(NamedTuple):
    """The user's mask for one image. `prefix` is "ref-" in the names of the reference's options."""

    path: str | None
    values: Sequence[float] | None = None
    invert: bool = False
    prefix: str = ""
    stable: str | None = None  # a second mask, of the only ground to register on

    @classmethod
    def of(cls, settings: Settings, role: str) -> MaskChoice:
        choice = cls(settings.mask, settings.mask_values, settings.invert_mask)
        if role == "reference":
            choice = cls(settings.ref_mask, settings.ref_mask_values, settings.invert_ref_mask, "ref-", settings.stable)
        if not choice.path and (choice.values or choice.invert):
            option = f"--{choice.prefix}mask-values" if choice.values else f"--invert-{choice.prefix}mask"
            raise InputError(f"{option} says how to read a mask, and there is none; give --{choice.prefix}mask")
        return choice


@dataclass(frozen=True)
class Masking:
    """An image under its masks. Those are kept by the names that a person knows them by."""

    image: Image
    with_moving_ground: Image  # under all of them but the mask of stable ground
    masks: dict[str, Masked]
    choice: MaskChoice

    @classmethod
    def of(
        cls, stack: ExitStack, image: Image, raster: Raster, choice: MaskChoice, qualities: Sequence[Quality]
    ) -> Masking:
        """The masks stay open for as long as `stack` does."""
        masks = {}
        if choice.path:
            mask = stack.enter_context(open_mask(choice.path, raster.grid, values=choice.values))
            invert = choice.invert or (isinstance(mask, RasterMask) and mask.marks_clear_ground and not choice.values)
            image = masks[base_name(choice.path)] = Masked.of(image, raster.grid, mask, invert, raster.part)
        for quality in qualities:
            mask = _product_mask(stack, quality, raster)
            image = masks[quality.name] = Masked.of(image, raster.grid, mask)
        if not choice.stable:
            return cls(image, image, masks, choice)
        mask = stack.enter_context(open_mask(choice.stable, raster.grid))
        masks[STABLE] = Masked.of(image, raster.grid, mask, True, raster.part)
        return cls(masks[STABLE], image, masks, choice)

    @classmethod
    def none(cls, image: Image) -> Masking:
        return cls(image, image, {}, MaskChoice(None))

    def shares(self, band: Band) -> dict[str, float]:
        """The share of the band's valid pixels that each mask hides."""
        valid = band.thinned_validity() if self.masks else np.empty(0)
        return {name: round(each.hidden_share(band.raster.part, valid), 4) for name, each in self.masks.items()}

    def remedy(self, name: str) -> str:
        """What was probably meant, if the mask of this name hides everything."""
        mask, prefix = self.masks[name].mask, self.choice.prefix
        if name == STABLE:
            return "give a --stable that marks more ground as still, by values other than zero"
        if mask.path != self.choice.path:
            return "take a clearer scene, or if the band is wrong, set quality_mask = false"
        if self.choice.values:
            return f"give --{prefix}mask-values only the classes to leave out"
        if self.choice.invert:
            return f"leave out --invert-{prefix}mask if it marks what to leave out"
        if 1 < len(classes := _classes(mask)) <= _MOST_CLASSES:
            example = ",".join(map(str, CLOUDED_CLASSES))
            return (
                f"it holds the classes {', '.join(f'{each:g}' for each in classes)}, so name those to leave out with "
                f"--{prefix}mask-values, such as {example} for Sentinel-2's SCL"
            )
        return f"add --invert-{prefix}mask if it marks what to use"


def _product_mask(stack: ExitStack, quality: Quality, image: Raster) -> RasterMask:
    path = str(quality.file)
    raster = stack.enter_context(quality.opener() if quality.opener else open_raster(path))
    remedy = "fetch it again, or set quality_mask = false"
    if np.dtype(raster.dataset.dtypes[0]).kind == "f":
        raise InputError(f"{path}: holds fractions, not quality bits; {remedy}")
    if raster.dataset.count < max(quality.bands):
        raise InputError(f"{path}: has no band {max(quality.bands)}, which should mark cloud; {remedy}")
    # A raw image's mask has its pixels, whatever rough header it may carry.
    is_on_pixels = image.grid.transform is None and raster.grid.box == image.grid.box
    return RasterMask(path, image.grid if is_on_pixels else raster.grid, raster, quality.rule, quality.bands)


def _classes(mask: Mask) -> list[float]:
    values = mask.raster.thinned(1) if isinstance(mask, RasterMask) else np.empty(0)
    return np.unique(values[np.isfinite(values) & (values != 0)]).tolist()
