"""Which bands are matched with which, and the link that the pipeline gives for a pair of them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.images import MOST_WHOLE_BANDS
from fbmreg.datum.still import segment
from fbmreg.errors import RegistrationError
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.network.growth import Attempt
from fbmreg.network.links import Link
from fbmreg.pipeline.fit import fit_fragments
from fbmreg.pipeline.fragments.elsewhere import thin_field
from fbmreg.pipeline.fragments.refine import match_options, settle
from fbmreg.pipeline.locate import Located, search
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
    changes = {"model": "auto", "moving_ground": "auto", "gcps": None, "noise": None, "ref_noise": None}
    sensor = {"ref_blur_px": settings.blur_px, "measure_blur": False, "measure_ref_blur": False}
    reach = {"starts": "screened", "ref_fragment_px": None}  # the paper's reach one pixel, and bands lie farther apart
    return settings.model_copy(update=changes | sensor | reach)


@dataclass(frozen=True)
class Linker:
    """Matches pairs of bands.

    Attributes:
        images: The bands. Of a large cube, they hold only some windows.
        whole: Gives a band in full, by its number, which may be slow.
        positions: (2, n) of the fragments.
        settings: As `settings_between_bands` gives them.
        workers: The threads to match on.
        linked: The bands that have matched any other so far.
    """

    images: Sequence[Image]
    whole: Callable[[int], Image]
    positions: np.ndarray
    settings: Settings
    workers: Workers
    linked: set[int] = field(default_factory=lambda: {0})

    def __call__(self, attempts: list[Attempt]) -> list[Link | None]:
        links = list(self.workers.map("Linking bands", self._link, attempts))
        self.linked.update(end for each in links if each for end in each.ends)
        return links

    def _link(self, attempt: Attempt) -> Link | None:
        """Bands lie within a few pixels of each other, unless each has its own lens. Then they are searched for."""
        fit = None if attempt.is_thorough else self._refined([self.images[k] for k in attempt[:2]], Mapping(IDENTITY))
        is_small = len(self.images) <= MOST_WHOLE_BANDS
        # A large cube is slow to read, and has many bands of noise. Only its breaks between sound bands are searched.
        may_search = is_small or (attempt.is_thorough and self.linked >= set(attempt[:2]))
        # A few matches may be the edge of an offset that lies beyond their search.
        if may_search and (fit is None or fit.points.inliers.mean() < _WEAK_SHARE):
            fit, pair = None, [(self.images.__getitem__ if is_small else self.whole)(k) for k in attempt[:2]]
            with suppress(RegistrationError):  # a band may be blank
                found = search(
                    pair[0], pair[1], Mapping(IDENTITY), self.settings, Workers(1), is_thorough=attempt.is_thorough
                )
                fit = self._refined(pair, found.mapping) if isinstance(found, Located) else None
        return _link_of(attempt, fit) if fit else None

    def _refined(self, pair: list[Image], start: Mapping) -> MappingFit | None:
        """On the likeliest layer, whatever its rivals: drifting cloud is no reason to leave two bands apart."""
        common, options = CommonResolution.of(pair[0], pair[1], start), match_options(self.settings)
        fragments = settle(common, start, options, self.settings, Workers(1), self.positions)
        if not (fragments.fit and fragments.is_beyond_chance):
            return None
        thin, rng = thin_field(fragments, [], Workers(1)), np.random.default_rng(self.settings.seed)
        parts = segment(thin, thin.is_measured, rng, may_be_distorted=True)
        fit = fit_fragments(fragments, parts, self.settings, has_other_points=False)
        return fit if fragments.is_settled or fit is not fragments.fit else None


def _link_of(attempt: Attempt, fit: MappingFit) -> Link:
    used = fit.points[fit.points.inliers]
    errors = fit.errors_at(used.moving)
    parts = errors.sampling, errors.bias + errors.shared, errors.structure
    return Link.of(attempt[:2], fit.mapping, used, *map(rms, parts))
