"""The verdict, from numbers alone. Every refusal that rests on evidence is made here."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from fbmreg.evidence.chance import is_beyond_chance

# The probability that the chosen layer is not the still ground, from which that counts as an error.
WRONG_LAYER = 1 / 21  # odds of one to twenty
# The default limit, in pixels of the coarser image. The true error can be twice the claim, and must stay under a pixel.
MOST_ERROR_PX = 0.5


class Cause(Enum):
    """Why a run is refused."""

    CHANCE = auto()  # there is no more agreement than chance would give
    UNSETTLED = auto()  # the mapping still moved when its passes ran out
    NO_STILL_GROUND = auto()  # all the ground may be moving
    AMBIGUOUS = auto()  # another layer may as well be the still ground
    CONTRADICTED = auto()  # more clear ground says no than says yes
    INACCURATE = auto()  # the expected error is over the limit


@dataclass(frozen=True)
class Evidence:
    """All that the verdict knows. What is not given speaks for the result. Lengths are in reference pixels.

    Attributes:
        log10_false_alarms: Of the agreement that the result rests on.
        is_settled: Whether matching again from the mapping leaves it where it is.
        flow_px: The error that comes from not knowing whether any ground is still. Infinite if none was found.
        rival_px: The error that comes from not knowing which of two layers is. Infinite if one must be chosen.
        matched: The share of the fragments that matched, where the mapping puts them or elsewhere.
        contradicting: The share that is clear and textured, and yet matches nowhere.
        error_px: The expected RMS error.
        limit_px: The largest error to accept.
    """

    log10_false_alarms: float = -math.inf
    is_settled: bool = True
    flow_px: float = 0.0
    rival_px: float = 0.0
    matched: float = 1.0
    contradicting: float = 0.0
    error_px: float = 0.0
    limit_px: float = MOST_ERROR_PX


def decide(evidence: Evidence) -> Cause | None:
    """The first cause to refuse a result for, or None to accept it."""
    refusals = {
        Cause.CHANCE: not is_beyond_chance(evidence.log10_false_alarms),
        Cause.UNSETTLED: not evidence.is_settled,
        Cause.NO_STILL_GROUND: evidence.flow_px > evidence.limit_px,
        Cause.AMBIGUOUS: evidence.rival_px > evidence.limit_px,
        Cause.CONTRADICTED: evidence.contradicting > evidence.matched,
        Cause.INACCURATE: not evidence.error_px <= evidence.limit_px,
    }
    return next((cause for cause, holds in refusals.items() if holds), None)
