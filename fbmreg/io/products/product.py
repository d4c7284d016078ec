"""Facts about the sensors: the middles of their bands, and their quality bits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class BandInfo:
    number: int
    name: str
    wavelength_nm: float | None = None
    use: Literal["good", "poor", "empty"] = "good"  # a poor band is matched only when asked for, or the only one


def _bands(wavelengths: dict[int, float], poor: set[int]) -> dict[int, BandInfo]:
    return {n: BandInfo(n, f"B{n}", nm, "poor" if n in poor else "good") for n, nm in wavelengths.items()}


def _hyperion(number: int) -> BandInfo:
    """Evenly spaced within each spectrometer, which is good to about a nanometre."""
    nm = 355.59 + 10.175 * (number - 1) if number <= 70 else 851.92 + 10.088 * (number - 71)
    if not (8 <= number <= 57 or 77 <= number <= 224):
        return BandInfo(number, f"B{number:03}", round(nm, 1), "empty")
    absorbed = 900 < nm < 980 or 1100 < nm < 1170 or 1330 < nm < 1500 or 1780 < nm < 2030 or nm > 2350  # by the air
    return BandInfo(number, f"B{number:03}", round(nm, 1), "poor" if absorbed or nm < 470 else "good")


HYPERION = {number: _hyperion(number) for number in range(1, 243)}
TM = _bands({1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215}, {6})
ETM = _bands({1: 485, 2: 560, 3: 660, 4: 835, 5: 1650, 6: 11450, 7: 2220, 8: 710}, {6, 8})
OLI = _bands(
    {1: 443, 2: 482, 3: 562, 4: 655, 5: 865, 6: 1609, 7: 2201, 8: 590, 9: 1374, 10: 10895, 11: 12005}, {8, 9, 10, 11}
)
MSS = _bands({1: 550, 2: 650, 3: 750, 4: 950}, set())  # as numbered on Landsat 4 and 5
MSI = _bands(
    {1: 443, 2: 492, 3: 560, 4: 665, 5: 704, 6: 740, 7: 783, 8: 833, 9: 945, 10: 1374, 11: 1614, 12: 2202}, {1, 9, 10}
) | {13: BandInfo(13, "B8A", 865)}

SENSORS = {
    "HYPERION": HYPERION,
    "TM": TM,
    "ETM": ETM,
    "ETM+": ETM,
    "MSS": MSS,
    "OLI": OLI,
    "OLI_TIRS": OLI,
    "TIRS": OLI,
}

Rule = Callable[[np.ndarray], np.ndarray]

# True for fill, cloud and cloud shadow, by Landsat collection; 0 is before the collections, which flag no shadow.
QUALITY_RULES: dict[int, Rule] = {
    0: lambda bits: (bits & 1 > 0) | (bits >> 14 & 3 == 3),
    1: lambda bits: (bits & 0b10001 > 0) | (bits >> 7 & 3 == 3),
    2: lambda bits: bits & 0b11011 > 0,
}
