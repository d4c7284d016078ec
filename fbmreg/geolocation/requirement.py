"""A product's CE90, held against the user's limit."""

from fbmreg.geolocation.figures import TAIL
from fbmreg.records.assessment import Assessment, Requirement


def held_against(found: Assessment, limit_m: float) -> Requirement:
    """The worst band decides, as a product is delivered with all of them."""
    low, high = found.ce90_range_m
    ce90, worst = found.ce90_m, None
    for band in found.bands:
        if band.ce90_m is None or band.std_m is None:
            high = float("inf")
        elif band.is_apart:
            excess = band.ce90_m - found.ce90_m
            low = max(low, found.ce90_range_m[0] + excess - TAIL * band.std_m)
            high = max(high, found.ce90_range_m[1] + excess + TAIL * band.std_m)
            ce90, worst = max((ce90, worst), (band.ce90_m, band.name), key=lambda each: each[0])
    is_met = ce90 <= limit_m
    is_certain = high <= limit_m if is_met else low > limit_m
    return Requirement(max_ce90_m=limit_m, ce90_m=ce90, band=worst, is_met=is_met, is_certain=is_certain)
