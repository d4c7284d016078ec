"""The second step: once `fragments` have given a mapping, the dense score shows how all the ground lies from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from fbmreg._runtime.workers import Workers
from fbmreg.datum.displacements import Displacements
from fbmreg.fine_stage.matching import Matcher
from fbmreg.pipeline.dense import DenseField, measure_densely
from fbmreg.pipeline.fragments.elsewhere import thin_field, with_gaps_filled
from fbmreg.pipeline.fragments.matched import Matched
from fbmreg.pipeline.fragments.refine import Refinement
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import Scenes


@dataclass(frozen=True)
class Tracking:
    """What `track` asks for beyond a registration.

    Attributes:
        remove_stripes: Whether to take the satellite's stripes out of the motion.
        years: Between the two dates, if that is known.
    """

    remove_stripes: bool = False
    years: float | None = None


@dataclass(frozen=True)
class Measurement:
    """All the ground of a pair, before any of it is taken as still.

    Attributes:
        matched: The pair, with its fragments.
        displacements: From a mapping that fits much of the ground, which may be ice.
        log10_false_alarms: Of the agreement between the images.
        dense: The field behind `displacements`. None where that is made of the fragments, as between unlike sensors.
    """

    matched: Matched
    displacements: Displacements
    log10_false_alarms: float
    dense: DenseField | None

    @property
    def settings(self) -> Settings:
        return self.matched.start.settings

    @property
    def scenes(self) -> Scenes:
        return self.matched.scenes

    @property
    def matcher(self) -> Matcher:
        """With the two matched bands' common resolution and their noise."""
        return self.matched.sample.matcher

    @property
    def fragments(self) -> Refinement | None:
        """To fit the mapping to. None where the dense field's own tie points are to serve."""
        return self.matched.fragments


def measure(matched: Matched, workers: Workers, tracking: Tracking | None) -> Measurement:
    """Measure how all the ground lies.

    Args:
        matched: The pair, with its fragments.
        workers: The threads to match on.
        tracking: Given if the motion itself is wanted.
    """
    start, fragments, (matcher, points) = matched.start, matched.fragments, matched.sample
    others = [start.mapping.followed_by(move) for _, move in start.alternatives]
    measurement = partial(Measurement, matched)
    densely = partial(measure_densely, matched, others, workers)
    is_all_wanted = tracking is not None or start.settings.moving_ground == "follow"
    if fragments is None:
        dense = densely(is_check=not is_all_wanted)
        return measurement(dense.displacements, dense.log10_false_alarms(start.coarse), dense)
    can_be_checked = fragments.is_beyond_chance and matcher.estimator.traits.needs_like_images
    if is_all_wanted or (can_be_checked and matched.is_all_ground):
        dense = densely(is_check=not is_all_wanted)
        if is_all_wanted:
            return measurement(dense.displacements, fragments.log10_false_alarms, dense)
        if dense.has_seen(points[points.inliers]):
            filled = with_gaps_filled(dense.displacements, fragments, others, workers)
            return measurement(filled, fragments.log10_false_alarms, dense)
    return measurement(thin_field(fragments, others, workers), fragments.log10_false_alarms, None)
