"""Which bands are matched with which, and the link that the pipeline gives for a pair of them."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.images import MOST_WHOLE_BANDS
from fbmreg.errors import RegistrationError
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.network.growth import Attempt
from fbmreg.network.links import Link
from fbmreg.pipeline.locate import Located, search
from fbmreg.pipeline.refine import match_options, settle
from fbmreg.records.settings import Settings
from fbmreg.sensor.resolution import CommonResolution

_WEAK_SHARE = 0.25  # of the fragments
_LONG_LINKS = 8  # every so many bands, one is linked this far on, and to the matched band


def plan(order: list[int]) -> list[Attempt]:
    """Each band with the next, and longer links that close loops and keep small errors from adding up."""
    step = 1 if len(order) <= MOST_WHOLE_BANDS else _LONG_LINKS
    pairs = [*pairwise(order), *pairwise(order[::2]), *pairwise(order[1::_LONG_LINKS])]
    return [Attempt.of(*pair) for pair in [*pairs, *((0, node) for node in order[::step])]]


def settings_between_bands(settings: Settings) -> Settings:
    """The bands share a sensor and a moment. What was said of the reference, or of one band's noise, does not hold."""
    changes = {"model": "auto", "moving_ground": "ignore", "gcps": None, "noise": None, "ref_noise": None}
    sensor = {"ref_blur_px": settings.blur_px, "measure_blur": False, "measure_ref_blur": False}
    reach = {"starts": "screened", "ref_fragment_px": None}  # the paper's reach one pixel, and bands lie farther apart
    return settings.model_copy(update=changes | sensor | reach)


def link(images: Sequence[Image], positions: np.ndarray, settings: Settings, attempt: Attempt) -> Link | None:
    """Bands lie within a few pixels of each other, unless each has its own lens. Then they are searched for."""
    pair = images[attempt.first], images[attempt.second]
    can_search = len(images) <= MOST_WHOLE_BANDS  # of a larger cube, only some windows were read

    def refined(start: Mapping) -> MappingFit | None:
        """No second candidate is weighed: cloud drifts from band to band, and is no reason to leave them apart."""
        common = CommonResolution.of(*pair, start)
        return settle(common, start, match_options(settings), settings, Workers(1), positions).sound_fit

    fit = None if attempt.is_thorough else refined(Mapping(IDENTITY))
    # A few matches may be the edge of an offset that lies beyond their search.
    if can_search and (fit is None or fit.points.inliers.mean() < _WEAK_SHARE):
        fit = None
        with suppress(RegistrationError):  # a band may be blank
            found = search(*pair, Mapping(IDENTITY), settings, Workers(1), is_thorough=attempt.is_thorough)
            fit = refined(found.mapping) if isinstance(found, Located) else None
    return _link_of(attempt, fit) if fit else None


def _link_of(attempt: Attempt, fit: MappingFit) -> Link:
    used = fit.points[fit.points.inliers]
    errors = fit.errors_at(used.moving)
    parts = errors.sampling, errors.bias + errors.shared, errors.structure
    return Link.of(attempt[:2], fit.mapping, used, *map(rms, parts))
