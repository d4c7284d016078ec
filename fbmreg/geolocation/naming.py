"""The jitter and the steps of a product's profiles, as the fields of its record."""

import math
from typing import Any

import numpy as np

from fbmreg.datum.stripes import track_axes
from fbmreg.geolocation.field import ErrorField
from fbmreg.geolocation.patterns import Step, Wave
from fbmreg.geometry.transforms import jacobian
from fbmreg.records.assessment import Jitter, ModuleStep, to_millimetres

_NEAREST = 50  # positions, which give the middle of a line


def named_patterns(field: ErrorField, overlap: np.ndarray, metres: np.ndarray) -> dict[str, Any]:
    """Those fields.

    Args:
        field: The product's error.
        overlap: (2, n) pixels of the product, all over the overlap.
        metres: (2, 2): from a step in the reference's pixels to metres east and north.
    """
    patterns = field.patterns
    if field.profiles is None or not any(patterns):
        return {}
    along, across = track_axes(np.eye(2), field.profiles.angle)
    heading = metres @ jacobian(field.mapping.smooth.forward, overlap.mean(1)) @ along
    steps = [_step(each, "along", along, overlap) for each in patterns.along]
    steps += [_step(each, "across", across, overlap) for each in patterns.across]
    return {
        "jitter": patterns.wave and _jitter(patterns.wave, math.hypot(*heading)),
        "steps": steps,
        "track_azimuth_deg": round(math.degrees(math.atan2(*heading)) % 360, 1),
    }


def _step(step: Step, profile: str, direction: np.ndarray, overlap: np.ndarray) -> ModuleStep:
    middle = overlap[:, np.argsort(np.abs(direction @ overlap - step.distance))[:_NEAREST]].mean(1)
    col, row = (middle + direction * (step.distance - direction @ middle)).round(1)
    sizes = to_millimetres({"east_m": step.size[0], "north_m": step.size[1], "std_m": step.error})
    return ModuleStep.model_validate({"profile": profile, "col": col, "row": row} | sizes)


def _jitter(wave: Wave, pixel_m: float) -> Jitter:
    sizes = {"rms_m": math.hypot(*wave.rms), "rms_east_m": wave.rms[0], "rms_north_m": wave.rms[1]}
    if wave.period and wave.amplitude:
        sizes |= {"amplitude_m": wave.amplitude, "period_m": wave.period * pixel_m}
    return Jitter(**to_millimetres(sizes), period_px=wave.period and round(wave.period, 1))
