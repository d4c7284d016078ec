"""The page about a batch."""

import math
from collections.abc import Sequence
from datetime import datetime

from fbmreg.records.outcomes import LinkResult, SceneResult
from fbmreg.reporting.plots import SIZE, horizontal, vertical
from fbmreg.reporting.template import fill

INDEX_MARK = '<meta name="fbmreg" content="batch">'

_MOST_LABELS = 20


def render_index(reference: str, scenes: Sequence[SceneResult], links: Sequence[LinkResult] = ()) -> str:
    """The scenes lie along the plots by their dates, if all that were registered have one, and else in their order."""
    registered = [scene for scene in scenes if scene.status == "registered"]
    dates = [scene.date for scene in registered if scene.date]
    by_date = len(dates) == len(registered) and len(set(dates)) > 1
    if by_date:
        across, labels = horizontal([_year(scene.date or dates[0]) for scene in scenes])
    else:
        across, step = horizontal(range(len(scenes)))[0], math.ceil(len(scenes) / _MOST_LABELS)
        labels = [(str(number), across[number - 1]) for number in range(step, len(scenes) + 1, step)]
    return fill(
        "index.html",
        mark=INDEX_MARK,
        title=f"{len(scenes)} scene{'s' * (len(scenes) > 1)} on {reference}",
        scenes=scenes,
        registered=registered,
        size=SIZE,
        by_date=by_date,
        across=across,
        labels=labels,
        shifts=vertical([[scene.shift_col_px for scene in scenes], [scene.shift_row_px for scene in scenes]]),
        errors=vertical([[scene.model_rms_px for scene in scenes]]),
        links=links,
        loops=sorted(
            (link for link in links if link.loop), key=lambda link: -(link.misclosure_px or 0) / (link.expected_px or 1)
        ),
    )


def _year(date: datetime) -> float:
    start, end = datetime(date.year, 1, 1), datetime(date.year + 1, 1, 1)
    return date.year + (date - start) / (end - start)
