"""From a pair's fragments to the verdict. Two images take these steps, and so do two bands of one."""

from fbmreg._runtime.workers import Workers
from fbmreg.pipeline.claim import Claim
from fbmreg.pipeline.fit import fit_still_ground
from fbmreg.pipeline.fragments.matched import Matched
from fbmreg.pipeline.measure import Tracking, measure
from fbmreg.pipeline.still_ground import find_still_ground
from fbmreg.pipeline.verdict import judge_pair


def conclude(matched: Matched, workers: Workers, tracking: Tracking | None = None) -> Claim:
    """Measure the ground, choose the datum, fit and decide.

    Raises:
        RegistrationError: The images do not match, or the still ground cannot be told.
    """
    still = find_still_ground(measure(matched, workers, tracking), workers, tracking)
    fit = fit_still_ground(still)
    return judge_pair(still, Claim(fit, still) if fit else None)
