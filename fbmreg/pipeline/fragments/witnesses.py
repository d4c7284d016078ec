"""The other ways of matching the same ground, as witnesses of the best way's error."""

import math
from dataclasses import replace
from statistics import fmean

from fbmreg.fitting.uncertainty import rms
from fbmreg.pipeline.fragments.ways import Refined, Way


def with_witnesses(own: Refined, refined: list[Refined]) -> Refined:
    """A way, with its claim widened by whatever its witnesses show that it does not explain.

    Args:
        own: The way.
        refined: All of them. Those that matched otherwise are its witnesses.
    """
    if (fit := own.refinement.sound_fit) is None:
        return own
    used = fit.points.moving[:, fit.points.inliers]
    witnesses = [each for each in refined if _differ(each.way, own.way)]
    disagreements: dict[bool, list[float]] = {True: [], False: []}  # by whether the estimator is the same
    systematic = [own.systematic_px**2]
    for each in witnesses:
        if other := each.refinement.sound_fit:
            is_alike = each.way.settings.estimator == own.way.settings.estimator
            apart = rms((fit.mapping.forward(used) - other.mapping.forward(used)) ** 2)
            disagreements[is_alike].append(max(apart**2 - own.error_px**2 - each.cautious_error_px**2, 0))
            # Fragments of any size measure the same distortion, and the same changes between the images.
            systematic += [each.systematic_px**2] * is_alike
    # Two ways that agree outweigh a third. But one estimator locks onto the blocks of a JPEG in fragments of any size,
    # so where it has left its start, only another can bear it out.
    counted = disagreements[False] + disagreements[True] * (not own.has_left_its_start)
    excess = max(min(counted, default=0), fmean(systematic) - systematic[0])
    if not excess > 0:
        return own
    return replace(own, refinement=replace(own.refinement, fit=fit.misplaced(math.sqrt(excess))))


def _differ(other: Way, own: Way) -> bool:
    """The same way from another start repeats the same measurements, or has found another layer."""
    return other.settings != own.settings or other.scenes is not own.scenes
