"""The one test of whether an agreement could be chance: the number of false alarms (Moisan and Stival, 2004).

Each trial, such as a patch or a fragment, has a probability of agreeing as well as it does by chance. The test takes
the best few trials, as many as are least likely together, so it needs no tolerance.
"""

import math

import numpy as np
from scipy.special import gammaln

# How many false alarms one run may expect. `scripts/benchmark pairs-unrelated` counts those that it meets.
LOG10_FALSE_ALARMS = -4.0
# The same for evidence against a result, which only widens its claim. `scripts/benchmark pairs-related` meets those.
LOG10_FALSE_WARNINGS = -2.0
# Nothing is placed better than this share of a pixel by one small window, so a closer agreement proves no more.
_CLOSEST_PX = 0.25


def log10_false_alarms(chances: np.ndarray, free: int = 0, tests: float = 1) -> np.ndarray:
    """How many agreements as good as this one to expect, if every trial had fallen at random.

    Args:
        chances: (..., trials). The probability that chance alone does as well as each trial did. The trials must be
            independent, so their windows must not overlap.
        free: How many trials the hypothesis was fitted through. Those would agree with anything.
        tests: How many such hypotheses were tried.

    Returns:
        The logarithm to base ten, shaped (...). It is infinite if no trial is left over.
    """
    count = chances.shape[-1]
    if count <= free:
        return np.full(chances.shape[:-1], np.inf)
    chance = np.clip(np.sort(chances)[..., free:], 1e-300, 1 - 1e-9)
    tries = count - free
    hits = np.arange(1, tries + 1)
    exactly = _log_ways(tries, hits) + hits * np.log(chance) + (tries - hits) * np.log1p(-chance)
    # Each further term of the binomial tail is at most this share of the one before.
    ratio = (tries - hits) / (hits + 1) * chance / (1 - chance)
    tails = np.where(ratio < 1, exactly - np.log1p(-np.minimum(ratio, 1 - 1e-9)), 0)
    return (np.minimum(tails, 0).min(-1) + _log_ways(count, free) + math.log(tests * tries)) / math.log(10)


def log10_false_alarms_of_clearest(chances: np.ndarray, free: int) -> float:
    """Of all trials, of their first half or of their first quarter, where the clearest come first.

    How clear a chance match is says nothing of where it falls, so the choice takes nothing from the test.
    """
    parts = [chances[: len(chances) >> halvings] for halvings in range(3)]
    return min(float(log10_false_alarms(part, free, len(parts))) for part in parts)


def log10_false_alarms_of_group(sizes: np.ndarray, rate: float, neighbours: int, trials: int) -> np.ndarray:
    """How many connected groups so large to expect, if trials with so many neighbours fail at random at this rate.

    A group grows as a branching process. Once a failure has one failed neighbour on average, any size is likely.
    """
    branching = min(neighbours * rate, 1)
    return (math.log(rate * trials) - sizes * (branching - 1 - math.log(branching))) / math.log(10)


def is_beyond_chance(log10_alarms: np.ndarray | float) -> np.ndarray:
    return np.less(log10_alarms, LOG10_FALSE_ALARMS)


def chance_of_landing(misses_px: np.ndarray, area_px: np.ndarray | float) -> np.ndarray:
    """The probability that a match which falls anywhere in an area comes as near to a given point. NaN gives 1."""
    return np.fmin(math.pi * np.maximum(misses_px, _CLOSEST_PX) ** 2 / area_px, 1)


def _log_ways(count: int, chosen: np.ndarray | int) -> np.ndarray:
    return gammaln(count + 1) - gammaln(chosen + 1) - gammaln(count - chosen + 1)
