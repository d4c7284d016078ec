"""The verdict on a list of candidates, from numbers alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from fbmreg.evidence.chance import is_beyond_chance

# The probability that the chosen layer is not the still ground, above which a run is refused.
WRONG_LAYER = 0.05
# The default limit, in pixels of the coarser image. The true error can be twice the claim, and must stay under a pixel.
MOST_ERROR_PX = 0.5


class Cause(Enum):
    """Why a run is refused."""

    CHANCE = auto()  # no candidate has more agreement than chance would give
    UNSETTLED = auto()  # the best one still moved when its passes ran out
    AMBIGUOUS = auto()  # another layer may as well be the still ground
    CONTRADICTED = auto()  # more clear ground says no than says yes
    INACCURATE = auto()  # the expected error is over the limit


@dataclass(frozen=True)
class Evidence:
    """All that the verdict knows of one candidate.

    Attributes:
        log10_false_alarms: Of the agreement that it rests on.
        layer: A label that candidates share if they describe the same motion.
        odds: That its layer is the still ground, up to a factor that is the same for all candidates.
        error_px: Its expected RMS error.
        is_settled: Whether matching again from it leaves it where it is.
        matched: The share of the overlap that was matched, where it puts the ground or elsewhere.
        contradicting: The share that is clear and textured, and yet matches nowhere.
    """

    log10_false_alarms: float
    layer: int = 0
    odds: float = 1.0
    error_px: float = 0.0
    is_settled: bool = True
    matched: float = 1.0
    contradicting: float = 0.0


@dataclass(frozen=True)
class Verdict:
    """`best` and `rival` are indices of candidates. A refusal has a best attempt too."""

    best: int
    refusal: Cause | None = None
    rival: int | None = None  # the best of the next likeliest layer
    is_mostly_unchecked: bool = False


def decide(candidates: Sequence[Evidence], limit_px: float = math.inf) -> Verdict:
    """Choose the likeliest layer and its most accurate candidate, and accept that, warn of it, or refuse.

    Args:
        candidates: At least one.
        limit_px: The largest expected error to accept, in the units of theirs.
    """
    indices = range(len(candidates))
    real = [k for k in indices if is_beyond_chance(candidates[k].log10_false_alarms) and candidates[k].odds > 0]
    if not real:
        return Verdict(min(indices, key=lambda k: candidates[k].log10_false_alarms), Cause.CHANCE)
    real.sort(key=lambda k: (not candidates[k].is_settled, candidates[k].error_px, candidates[k].log10_false_alarms))
    leaders = {candidates[k].layer: k for k in reversed(real)}
    best, *rivals = sorted(leaders.values(), key=lambda k: (-candidates[k].odds, k))
    chosen = candidates[best]
    against = sum(candidates[k].odds for k in rivals)
    refusals = {
        Cause.UNSETTLED: not chosen.is_settled,
        Cause.AMBIGUOUS: against > WRONG_LAYER * (chosen.odds + against),
        Cause.CONTRADICTED: chosen.contradicting > chosen.matched,
        Cause.INACCURATE: not chosen.error_px <= limit_px,
    }
    refusal = next((cause for cause, holds in refusals.items() if holds), None)
    return Verdict(
        best, refusal, next(iter(rivals), None), is_mostly_unchecked=chosen.matched + chosen.contradicting < 1 / 2
    )
