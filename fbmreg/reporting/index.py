"""The page about a batch."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fbmreg.records.outcomes import SceneResult
from fbmreg.reporting.template import fill

INDEX_MARK = '<meta name="fbmreg" content="batch">'

_WIDTH, _HEIGHT = 400, 90
_MOST_LABELS = 20


def render_index(reference: str, scenes: Sequence[SceneResult]) -> str:
    across = (np.arange(len(scenes)) + 0.5) * _WIDTH / len(scenes)
    step = math.ceil(len(scenes) / _MOST_LABELS)
    return fill(
        "index.html",
        mark=INDEX_MARK,
        title=f"{len(scenes)} scene{'s' * (len(scenes) > 1)} on {reference}",
        scenes=scenes,
        registered=[scene for scene in scenes if scene.status == "registered"],
        size=(_WIDTH, _HEIGHT),
        across=across.round(2).tolist(),
        labels=range(step, len(scenes) + 1, step),
        shifts=_plot([[scene.shift_col_px for scene in scenes], [scene.shift_row_px for scene in scenes]]),
        errors=_plot([[scene.model_rms_px for scene in scenes]]),
    )


def _plot(series: list[list[float | None]]) -> dict[str, Any]:
    """Each value's position down the plot, on a scale that holds zero and ends at round numbers."""
    values = np.array(series, float)
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    rough = (high - low or 1) / 5
    step = next(each for each in 10 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10]) if each >= rough)
    ticks = step * np.arange(math.floor(low / step), max(math.ceil(high / step), math.floor(low / step) + 1) + 1)

    def down(at: np.ndarray) -> Any:
        return (_HEIGHT * (ticks[-1] - at) / np.ptp(ticks)).round(2).tolist()

    return {"series": down(values), "ticks": list(zip([f"{tick:g}" for tick in ticks], down(ticks), strict=True))}
