"""Hard pairs of real crops. Related ones must be right, and unrelated ones, half of them across sensors, refused.

In a disturbed pair a part has moved, or the pixels were enlarged. Its true error must be within three times what the
claim and the error map say.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from studies import crops

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.outputs import geotiff
from suites.parts import UNSEEN_SEEDS, Bench, Case, Cases, Column, Part, count, in_parallel, rms

ANY_ERROR_PX = 1000  # an unrelated pair must be refused for want of evidence, and not for the size of its error
WRONG_PX = 1
MOST_RATIO = 3  # of the true error to the claimed one
MOST_HIDDEN = 0.03  # the share of the overlap that may err by more than both the map allows and LEAST_ERROR_PX
LEAST_ERROR_PX = 0.1
LEAST_COUNTED_PX = 0.003  # a claim, or a true error, counts as at least this much
USEFUL = (0.5, 3)  # the range of a claim over the true error in which it is both true and of use


def draw(imagery: Path, kind: str, seed: int) -> crops.Trial:
    if kind == "disturbed":
        return crops.draw_disturbed(imagery, seed)
    if kind == "unrelated" and seed % 2:
        return crops.draw_across_sensors(imagery, seed)
    return crops.draw(imagery, kind == "related", seed)


def register(trial: crops.Trial, threads: int | None) -> fbmreg.Solution:
    height, width = trial.reference.shape
    grid = Grid(width=width, height=height, crs="EPSG:32633", transform=(30, 0, 400_000, 0, -30, 5_000_000))
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "reference.tif"), Path(folder, "moving.tif")
        for path, values in zip(paths, (trial.reference, trial.moving), strict=True):
            with geotiff.create(path, grid, 1, "float32", np.nan, {}) as target:
                target.write(values, 1)
        start = fbmreg.coarse(*paths, Path(folder, "coarse.json"), threads=threads)
        limit = ANY_ERROR_PX if trial.truth is None else None
        return fbmreg.fine(start, Path(folder, "solution.json"), max_error=limit, threads=threads)


def attempt(imagery: Path, kind: str, seed: int, threads: int | None = 1) -> Case:
    trial = draw(imagery, kind, seed)
    try:
        solution = register(trial, threads)
    except fbmreg.RegistrationError as error:
        return {"outcome": "refused", "why": str(error)[:60]}
    if trial.truth is None:
        return {"outcome": "wrong"}
    box = Box.of(trial.reference.shape)
    known = box.holds(trial.truth) & (np.indices(box.shape) % 3 == 0).all(0)
    positions = centres(box)[:, known]
    misses = np.array(solution.to_reference(*positions)) - trial.truth[:, known]
    allowed_px = np.maximum(MOST_RATIO * solution.error_map.at(positions), LEAST_ERROR_PX)
    hidden = np.mean(np.hypot(*misses) > allowed_px)
    error_px = rms(misses) if np.isfinite(misses).all() else np.inf
    claimed_px = solution.accuracy.model_rms_px
    if kind == "disturbed":
        is_wrong = error_px > MOST_RATIO * claimed_px or hidden > MOST_HIDDEN
    else:
        is_wrong = error_px > WRONG_PX
    return {"outcome": "wrong" if is_wrong else "right", "error_px": error_px, "claimed_px": claimed_px}


def measure(kind: str, counts: tuple[int, int], first: int, bench: Bench) -> Iterator[tuple[str, Case]]:
    seeds = [first + seed for seed in bench.seeds(*counts)]
    names = (f"{kind} {seed}" for seed in seeds)
    return zip(names, in_parallel(partial(attempt, bench.imagery, kind), seeds), strict=True)


def summarise(cases: Cases) -> Cases:
    outcomes = Counter(case["outcome"] for case in cases.values())
    row: Case = {word: outcomes[word] for word in ("right", "refused", "wrong")}
    if scored := [case for case in cases.values() if case.get("error_px") is not None]:
        errors = np.array([case["error_px"] for case in scored])
        ratios = errors / [case["claimed_px"] for case in scored]
        row |= {"median_px": np.median(errors), "worst_px": errors.max()}
        row |= {"median_ratio": np.median(ratios), "worst_ratio": ratios.max()}
        counted = np.maximum(errors / ratios, LEAST_COUNTED_PX) / np.maximum(errors, LEAST_COUNTED_PX)
        row["useful"] = np.mean((counted >= USEFUL[0]) & (counted <= USEFUL[1]))
    return {f"{len(cases)} {next(iter(cases)).split()[0]}": row}


COLUMNS = (
    count("right", "high"),
    count("refused"),
    count("wrong", "low"),
    Column("median_px", "median error, px", ".3f", "low", floor=0.0005),
    Column("worst_px", "worst, px", ".2f", "low", floor=0.005),
    Column("median_ratio", "true over claimed error: median", ".2f", 1.0),
    Column("worst_ratio", "worst", ".1f", "low"),
    Column("useful", "claims from half to three times the error", ".0%", "high"),
)
PARTS = [
    Part(f"pairs-{name}", partial(measure, kind, counts, first), "pairs", COLUMNS, summarise, True, when)
    for name, kind, counts, first, when in (
        ("related", "related", (200, 40), 0, "quick"),
        ("related-unseen", "related", (200, 40), UNSEEN_SEEDS, "full"),
        ("unrelated", "unrelated", (200, 16), 0, "quick"),
        ("unrelated-unseen", "unrelated", (100, 16), UNSEEN_SEEDS, "named"),
        ("disturbed", "disturbed", (200, 30), 0, "quick"),
        ("disturbed-unseen", "disturbed", (200, 30), UNSEEN_SEEDS, "full"),
    )
]
