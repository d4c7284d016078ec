"""`assess` on products with a known error: how near its figures are, and whether their standard errors hold.

A figure is wrong where it misses by over three of its standard errors, and by over a tenth of a pixel.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from studies import deliveries

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.io.outputs import geotiff
from suites.parts import UNSEEN_SEEDS, Bench, Case, Cases, Column, Part, count, in_parallel, rms

PIXEL_M = 30


def attempt(imagery: Path, task: tuple[str, int]) -> Case:
    *images, own = deliveries.draw(imagery, *task)
    height, width = own.shape[1:]
    grid = Grid(width=width, height=height, crs="EPSG:32633", transform=(PIXEL_M, 0, 400_000, 0, -PIXEL_M, 5_000_000))
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "reference.tif"), Path(folder, "product.tif")
        for path, values in zip(paths, images, strict=True):
            with geotiff.create(path, grid, 1, "float32", np.nan, {}) as target:
                target.write(values, 1)
        try:
            found = fbmreg.assess(*paths, folder, threads=1)
        except fbmreg.RegistrationError:
            return {"outcome": "refused"}
    errors = own[:, np.isfinite(own[0])] * [[-PIXEL_M], [PIXEL_M]]
    mean, ce90 = errors.mean(1), np.quantile(np.hypot(*errors), 0.9)
    misses = {
        "mean": np.hypot(found.mean_east_m - mean[0], found.mean_north_m - mean[1]),
        "ce90": abs(found.ce90_m - ce90),
        "internal_rmse": abs(found.internal_rmse_m - rms(errors - mean[:, None])),
    }
    stated = {name: getattr(found, f"std_{name}_m") for name in misses}
    is_wrong = any(miss > max(3 * stated[name], PIXEL_M / 10) for name, miss in misses.items())
    return {
        "outcome": "wrong" if is_wrong else "right",
        **{f"{name}_m": miss for name, miss in misses.items()},
        "is_mean_held": bool(misses["mean"] <= 2 * stated["mean"]),
        "is_ce90_held": bool(found.ce90_range_m[0] <= ce90 <= found.ce90_range_m[1]),
        "has_jitter": found.jitter is not None,
        "has_steps": bool(found.steps),
    }


def measure(first: int, bench: Bench) -> Iterator[tuple[str, Case]]:
    tasks = [(kind, first + seed) for seed in bench.seeds(25, 3) for kind in deliveries.KINDS]
    names = (f"{kind}, {seed}" for kind, seed in tasks)
    return zip(names, in_parallel(partial(attempt, bench.imagery), tasks), strict=True)


def summarise(cases: Cases) -> Cases:
    rows = {}
    for kind in deliveries.KINDS:
        own = [case for name, case in cases.items() if name.startswith(kind)]
        outcomes = Counter(case["outcome"] for case in own)
        row: Case = {word: outcomes[word] for word in ("right", "refused", "wrong")}
        if measured := [case for case in own if case["outcome"] != "refused"]:
            row |= {key: np.median([case[key] for case in measured]) for key in ("mean_m", "ce90_m", "internal_rmse_m")}
            row |= {key: np.mean([case[key] for case in measured]) for key in ("is_mean_held", "is_ce90_held")}
            row |= {key: sum(case[key] for case in measured) for key in ("has_jitter", "has_steps")}
        rows[kind] = row
    return rows


COLUMNS = (
    count("right", "high"),
    count("refused"),
    count("wrong", "low"),
    Column("mean_m", "median miss, m: of the mean", ".2f", "low", floor=0.05),
    Column("ce90_m", "of CE90", ".2f", "low", floor=0.05),
    Column("internal_rmse_m", "of the internal RMSE", ".2f", "low", floor=0.05),
    Column("is_mean_held", "means within two standard errors", ".0%", "high", floor=0.05),
    Column("is_ce90_held", "CE90s within their range", ".0%", "high", floor=0.05),
    Column("has_jitter", "jitter named", "d"),
    Column("has_steps", "steps named", "d"),
)
PARTS = [
    Part("assessment-known", partial(measure, 0), "product", COLUMNS, summarise, True),
    Part("assessment-unseen", partial(measure, UNSEEN_SEEDS + 1000), "product", COLUMNS, summarise, True, "full"),
]
