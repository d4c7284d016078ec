"""The list of coarse candidates: each source proposes a mapping, and the same check improves and scores each."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.ambiguity import equally_good_mappings
from fbmreg.coarse_stage.check import Support, check, moved, plausible
from fbmreg.coarse_stage.overviews import Overviews, land_in, make_overviews, without_noise
from fbmreg.coarse_stage.patches import REACH
from fbmreg.coarse_stage.proposals import Proposal, quick_proposals, slow_proposals
from fbmreg.errors import RegistrationError
from fbmreg.evidence.chance import LOG10_FALSE_WARNINGS
from fbmreg.geometry.image import Image, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.relief import Relief
from fbmreg.sensor.sampling import Samplings, coarser_sample_px

_log = logging.getLogger(__name__)

_MOST_SCALE, _MOST_SCALE_UNPLACED = 2.2, 6.0  # error of the pixel size, with headers and without


class Candidate(NamedTuple):
    """A proposal after its check. If it had no mapping that a header could be wrong by, no patch was searched."""

    source: str
    support: Support
    overviews: Overviews

    @property
    def outcome(self) -> str:
        """For people."""
        if not len(self.support.misses):
            return "no usable mapping"
        counts = f"{self.support.inliers.sum()} of {len(self.support.misses)} patches agree"
        return counts if self.support.is_trusted else f"{counts}, which could be chance"


@dataclass(frozen=True)
class Search:
    """The search for a moving image in a reference, to about a pixel (§4.2).

    Attributes:
        reference: The image that stays put.
        moving: The image to find.
        start: Where the headers put the moving image.
        samplings: Each image's true resolution.
        is_guided: Whether the user's control points gave that start.
        relief: Rough heights, if a DEM applies. Unless the start has them too, only the check uses them.
        features: The kind of key points: "sift", "orb" or "surf".
        search_px: How far off the start may be, in pixels of the coarser image; infinite if there is no header.
        rng: Draws the patches and RANSAC's samples.
        workers: The threads to search on.
    """

    reference: Image
    moving: Image
    start: Mapping
    samplings: Samplings
    is_guided: bool
    relief: Relief | None
    features: str
    search_px: float
    rng: np.random.Generator
    workers: Workers

    @property
    def pixel_px(self) -> float:
        """The side of the coarser image's true pixel, in reference pixels."""
        return coarser_sample_px(self.samplings, self.start.pixel_size(self.moving.box.middle))

    def candidates(self, is_thorough: bool = True) -> list[Candidate]:
        """All that were checked. The quick sources are asked until one is conclusive, the slow ones until one is real.

        Raises:
            RegistrationError: An image is blank, or the headers put the two too far apart.
        """
        found: list[Candidate] = []
        for overviews, proposal, is_quick in self._proposals(is_thorough, found):
            found.append(candidate := Candidate(proposal.source, self._checked(overviews, proposal), overviews))
            _log.info("%s: %s", candidate.source, candidate.outcome)
            support = candidate.support
            if support.is_conclusive or (support.is_trusted and not is_quick):
                break
        return found

    def twins(self, candidate: Candidate) -> list[tuple[Support, float]]:
        """The candidate at each position that fits its ground as well, with the odds that the start gives to that."""
        support, views = candidate.support, candidate.overviews
        mappings = equally_good_mappings(views, support, self.workers.count)
        # Where the likeness is weak, chance makes peaks as high, so the best others face the same check.
        others = [each for each in mappings if each is not support.mapping][:3]
        checks = (check(views.reference, views.moving, each, self.rng, [support.window]) for each in others)
        if not any(each.log10_false_alarms < LOG10_FALSE_WARNINGS for each in checks):
            return [(support, 1.0)]
        odds = [self._odds(each, views.moving) for each in mappings] if len(mappings) > 1 else [1.0]
        return [(replace(support, mapping=each), own) for each, own in zip(mappings, odds, strict=True)]

    def _odds(self, mapping: Mapping, view: View) -> float:
        """Level within the search's reach, as a header that is a period off would look just like a good one."""
        apart = moved(self.start.with_relief(self.relief, view.part), mapping, view) * view.factor
        return float(
            apart * min(self.start.pixel_size(view.part.middle), 1) <= (REACH if self.is_guided else self.search_px)
        )

    def sharpened(self, support: Support, overviews: Overviews) -> Support:
        """Checked again at the full resolution of the coarser image, if the overviews were well short of it."""
        part = overviews.moving.part
        size = support.mapping.pixel_size(part.middle)
        sample_px = coarser_sample_px(self.samplings, size)
        if overviews.reference.factor <= round(sample_px):
            return support
        views = (
            View(self.reference, self.reference.box, round(sample_px)),
            View(self.moving, part, round(sample_px / size)),
        )
        sharper = check(*views, support.mapping, self.rng)
        return sharper if sharper.is_trusted else support

    def _proposals(self, is_thorough: bool, found: list[Candidate]) -> Iterator[tuple[Overviews, Proposal, bool]]:
        for overviews in self._overviews():
            for proposal in quick_proposals(overviews, self.start, self.is_guided, self.features):
                yield overviews, proposal, True
            if any(each.support.is_trusted for each in found):
                return
            has_header = math.isfinite(self.search_px)
            slow = slow_proposals(overviews, self.start, has_header, self.features, self.workers) if is_thorough else ()
            yield from ((overviews, proposal, False) for proposal in slow)

    def _overviews(self) -> Iterator[Overviews]:
        """Of the land alone if there is little, and then of the whole, in which faint ground may yet be found."""
        images = self.reference, self.moving
        whole = make_overviews(*images, self.start, self.search_px, self.pixel_px, self.moving.box, self.workers)
        _require_texture("reference", whole.reference.values)
        _require_texture("moving", whole.moving.values)
        if land := land_in(whole):
            with suppress(RegistrationError):  # the land may lie beyond the reach of the search
                yield without_noise(
                    make_overviews(*images, self.start, self.search_px, self.pixel_px, land, self.workers)
                )
        yield whole

    def _checked(self, overviews: Overviews, proposal: Proposal) -> Support:
        most_scale = _MOST_SCALE if math.isfinite(self.search_px) else _MOST_SCALE_UNPLACED
        if proposal.mapping is None or not plausible(proposal.mapping, overviews.moving, most_scale):
            return Support(self.start)
        mapping = proposal.mapping.with_relief(self.relief, overviews.moving.part)
        return check(overviews.reference, overviews.moving, mapping, self.rng, proposal.windows, proposal.is_preview)


def _require_texture(role: str, values: np.ndarray) -> None:
    valid = values[np.isfinite(values)]
    if not valid.size:
        raise RegistrationError(f"the {role} image has no valid pixels near the other; check its band and nodata value")
    if np.ptp(valid) <= 1e-6 * abs(valid[0]):
        raise RegistrationError(f"the {role} image is constant, so there is nothing to match; choose another band")
