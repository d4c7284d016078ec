"""The true resolution of the two images of a registration."""

import logging

from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.records.settings import Settings
from fbmreg.sensor.sampling import OWN_PIXELS, Samplings, find_sampling

_log = logging.getLogger(__name__)


def find_samplings(reference: Image, moving: Image, mapping: Mapping, settings: Settings) -> Samplings:
    """Each image's sampling, measured where the mapping says that they overlap. A blur that the user set stands."""
    default = Settings()
    found = []
    for role, image, part, is_measured in (
        (
            "reference",
            reference,
            reference.box.under(moving.box, mapping.forward),
            settings.measure_ref_blur and settings.ref_blur_px == default.ref_blur_px,
        ),
        (
            "moving image",
            moving,
            moving.box.under(reference.box, mapping.inverse),
            settings.measure_blur and settings.blur_px == default.blur_px,
        ),
    ):
        found.append(sampling := find_sampling(image, part if part.area else image.box) if is_measured else OWN_PIXELS)
        if sampling != OWN_PIXELS:
            _log.info("the %s holds one sample in every %.1f pixels", role, sampling.pixels)
    return found[0], found[1]
