"""Values along an axis, as coordinates in a plot with y downwards."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

SIZE = (400, 90)

_INSET = 0.02  # of the width, at each end
_LEAST_DATES, _MOST_DATES = 3, 8  # labels


def round_ticks(low: float, high: float, count: int = 5) -> np.ndarray:
    """About so many round numbers, the first and the last of which hold the range."""
    rough = (high - low or 1) / count
    step = next(each for each in 10 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10]) if each >= rough)
    return step * np.arange(math.floor(low / step), max(math.ceil(high / step), math.floor(low / step) + 1) + 1)


def horizontal(values: Sequence[float]) -> tuple[list[float], list[tuple[str, float]]]:
    """Each value's position across the plot, and the text and position of the labels."""
    low, high = min(values), max(values)
    ticks = [tick for tick in round_ticks(low, high) if low <= tick <= high] or [low]

    def across(at: Sequence[float]) -> Any:
        shares = (np.array(at) - low) / (high - low) if high > low else np.full(len(at), 0.5)
        return (SIZE[0] * (_INSET + (1 - 2 * _INSET) * shares)).round(2).tolist()

    return across(values), list(zip([f"{tick:g}" for tick in ticks], across(ticks), strict=True))


def by_date(dates: Sequence[datetime]) -> tuple[list[float], list[tuple[str, float]]]:
    """As `horizontal`, with labels at the starts of years, of months or of days, whichever suit the time spanned."""
    first, last = (np.datetime64(each, "s") for each in (min(dates), max(dates)))
    for unit in "YMD":
        ticks = np.arange(first.astype(f"M8[{unit}]"), last.astype(f"M8[{unit}]") + 1)
        if len(ticks := ticks[ticks >= first]) >= _LEAST_DATES:
            break
    ticks = ticks[:: math.ceil(len(ticks) / _MOST_DATES) or 1]
    times = np.concatenate([np.array(dates, "M8[s]"), ticks.astype("M8[s]")])
    across = horizontal((times - first).astype(float).tolist())[0]
    return across[: len(dates)], list(zip(map(str, ticks), across[len(dates) :], strict=True))


def by_band(
    numbers: Sequence[int], wavelengths: Sequence[float | None], offsets: Sequence[tuple[float | None, float | None]]
) -> dict[str, Any]:
    """Each band's offset on two axes, against its wavelength, or against its number unless all have one."""
    known = [each for each in wavelengths if each]
    by_wavelength = len(known) == len(numbers)
    across, labels = horizontal(known if by_wavelength else numbers)
    return vertical(list(zip(*offsets, strict=True))) | {
        "across": across,
        "labels": labels,
        "by_wavelength": by_wavelength,
    }


def vertical(series: Sequence[Sequence[float | None]]) -> dict[str, Any]:
    """Each value's position down the plot, on a scale that holds zero and ends at round numbers."""
    values = np.array(series, float)
    ticks = round_ticks(np.nanmin(values, initial=0), np.nanmax(values, initial=0))

    def down(at: np.ndarray) -> Any:
        return (SIZE[1] * (ticks[-1] - at) / np.ptp(ticks)).round(2).tolist()

    return {"series": down(values), "ticks": list(zip([f"{tick:g}" for tick in ticks], down(ticks), strict=True))}
