"""The pages about a batch, and about several products that were assessed."""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from fbmreg.records.outcomes import LinkResult, Outcome, ProductResult, SceneResult
from fbmreg.reporting.plots import SIZE, by_date, horizontal, vertical
from fbmreg.reporting.template import fill

INDEX_MARK = '<meta name="fbmreg" content="batch">'
PRODUCTS_MARK = '<meta name="fbmreg" content="products">'

_NAME_SPACE = 7  # between two names under a plot, in its units
_MOST_LETTERS = 26
_LETTER = 3.4  # the width of one


def render_index(reference: str, scenes: Sequence[SceneResult], links: Sequence[LinkResult] = ()) -> str:
    """The page about a batch."""
    registered = [scene for scene in scenes if scene.has_result]
    in_metres = all(scene.east_m is not None for scene in registered)
    names = ("east_m", "north_m") if in_metres else ("shift_col_px", "shift_row_px")
    shifts = [[getattr(scene, name) for scene in scenes] for name in names]
    return fill(
        "index.html",
        mark=INDEX_MARK,
        title=f"{len(scenes)} scene{'s' * (len(scenes) > 1)} on {reference}",
        scenes=scenes,
        registered=registered,
        axis=_axis(scenes, np.hypot(*np.array(shifts, float))),
        in_metres=in_metres,
        shifts=_plot(shifts),
        errors=_plot([[scene.model_rms_px for scene in scenes]]),
        links=links,
        loops=sorted(
            (link for link in links if link.loop), key=lambda link: -(link.misclosure_px or 0) / (link.expected_px or 1)
        ),
    )


def render_products(reference: str, products: Sequence[ProductResult], limit_m: float | None) -> str:
    """The page about several assessments. `limit_m` is the largest CE90 that was to be accepted."""

    def figures(*names: str) -> list[list[float | None]]:
        return [[getattr(product.assessment, name, None) for product in products] for name in names]

    return fill(
        "products.html",
        mark=PRODUCTS_MARK,
        title=f"Geolocation of {len(products)} product{'s' * (len(products) > 1)}, against {reference}",
        scenes=products,
        assessed=[product for product in products if product.has_result],
        over=sum(product.is_over_limit for product in products),
        limit=limit_m,
        axis=_axis(products, np.array(figures("ce90_m")[0], float)),
        circular=_plot(figures("ce90_m"), figures("std_ce90_m"), limit_m),
        means=_plot(figures("mean_east_m", "mean_north_m"), figures("std_mean_east_m", "std_mean_north_m")),
    )


def _plot(
    values: Sequence[Sequence[float | None]], std: Sequence[Sequence[float | None]] = (), limit: float | None = None
) -> dict[str, Any]:
    """Series of one value for each scene, with any bars of two standard errors, and any level line."""
    middle, count = np.array(values, float), len(values)
    ends = [middle + sign * 2 * np.array(std, float) for sign in (-1, 1)] if std else [middle, middle]
    plot = vertical(np.concatenate([middle, *ends, np.full((1, middle.shape[1]), limit or 0)]).tolist())
    rows = plot["series"]
    series = list(zip(rows[:count], rows[count:], rows[2 * count :], strict=False))
    return {"ticks": plot["ticks"], "series": series, "has_bars": bool(std), "limit": rows[-1][0] if limit else None}


def _axis(scenes: Sequence[Outcome], sizes: np.ndarray) -> dict[str, Any]:
    """The scenes lie by their dates, if all that have a result have one, and else in their order.

    Where there is no room to name them all, those of the largest `sizes` are named.
    """
    dates = [scene.date for scene in scenes if scene.has_result and scene.date]
    is_dated = len(dates) == sum(scene.has_result for scene in scenes) and len(set(dates)) > 1
    if is_dated:
        across, labels = by_date([scene.date or dates[0] for scene in scenes])
    else:
        across, labels = horizontal(range(len(scenes)))[0], []
    is_placed = [bool(scene.date) or not is_dated for scene in scenes]
    largest = [number for number in np.argsort(-sizes, kind="stable").tolist() if is_placed[number]]
    named = sorted(largest[: SIZE[0] // _NAME_SPACE], key=lambda number: across[number])
    # Names keep their order, and are pushed apart from the left and then back from the right.
    steps = _NAME_SPACE * np.arange(len(named))
    places = np.minimum(np.maximum.accumulate(np.take(across, named) - steps), SIZE[0] - steps[-1]) + steps
    texts = _shortened([scene.name for scene in scenes])
    return {
        "across": across,
        "labels": labels,
        "is_placed": is_placed,
        "names": [
            (across[number], round(place, 1), texts[number]) for number, place in zip(named, places, strict=True)
        ],
        "room": round(12 + _LETTER * max(map(len, texts))),
    }


def _shortened(names: list[str]) -> list[str]:
    """Long names lose first what they all begin with, and then their ends."""
    common = sum(1 for _ in takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False)))
    first = max(min(common - 2, max(map(len, names)) - _MOST_LETTERS), 0)
    return [
        "…" * bool(first) + name[first:][:_MOST_LETTERS] + "…" * (len(name) - first > _MOST_LETTERS) for name in names
    ]
