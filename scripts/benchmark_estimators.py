"""Time `mlfbm` against `mlfbm-exact`, and compare their efficiency at the paper's ten test points.

Both get the same fragments, with all four geometric parameters free. Times are on one core, through
`match_fragment`, with its nine starts. For efficiency the dense estimator gets one start, a fifth of a pixel from
the truth on each axis: that makes it nine times cheaper, and spares it every distant false peak.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from itertools import islice
from multiprocessing import get_context
from time import perf_counter

import click
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import fbmreg
from fbmreg.estimators import exact
from fbmreg.estimators.pair import FragmentPair, Search, as_rst, centred_coordinates
from fbmreg.simulate import PAPER_TEST_POINTS, FragmentCase

Pairs = list[tuple[np.ndarray, np.ndarray]]


def draw(point: int, count: int, seed: int) -> Pairs:
    return list(islice(PAPER_TEST_POINTS[point].draw(np.random.default_rng([seed, point])), count))


def match(case: FragmentCase, pairs: Pairs, method: str) -> np.ndarray:
    return np.array([fbmreg.match_fragment(*pair, start=(0, 0, *case.rst[2:]), method=method).rst for pair in pairs])


def seconds_each(point: int, count: int, seed: int, method: str) -> float:
    pairs = draw(point, count, seed)
    start = perf_counter()
    match(PAPER_TEST_POINTS[point], pairs, method)
    return (perf_counter() - start) / count


def errors_of_both(task: tuple[int, int, int]) -> np.ndarray:
    """Shaped (estimator, run, parameter)."""
    case, pairs = PAPER_TEST_POINTS[task[0]], draw(*task)
    search = Search(as_rst(np.add(case.rst, (0.2, -0.2, 0, 0))), radius_px=0)
    coordinates = centred_coordinates(pairs[0][1].shape)
    with threadpool_limits(1):
        fits = [exact.estimate(FragmentPair(*pair, coordinates, (1, 1), (0, 0)), search) for pair in pairs]
        return np.array([match(case, pairs, "mlfbm"), [fit.rst for fit in fits]]) - case.rst


def efficiency(errors: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """§3.2: the bound over the robust mean squared error, averaged over the four parameters."""
    bias = np.median(errors, -2, keepdims=True)
    spread = 1.48 * np.median(np.abs(errors - bias), -2)
    return np.mean(bound**2 / (spread**2 + bias[..., 0, :] ** 2), -1)


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True, help="Fragments at each test point.")
@click.option("--seed", default=0, show_default=True)
def main(runs: int, seed: int) -> None:
    full_size = [point for point, case in enumerate(PAPER_TEST_POINTS) if case.sizes == (23, 15)]
    with threadpool_limits(1):
        seconds_each(0, 1, seed, "mlfbm")  # compiles
        times = [(seconds_each(p, 200, seed, "mlfbm"), seconds_each(p, 1, seed, "mlfbm-exact")) for p in full_size]
    fast, dense = np.mean(times, 0)
    print(f"One 23/15 fragment: mlfbm {fast * 1e3:.2f} ms (slowest point {np.max(times, 0)[0] * 1e3:.2f} ms), ", end="")
    print(f"mlfbm-exact {dense:.1f} s, {dense / fast:.0f} times as long\n", flush=True)

    tasks = [(point, runs, seed) for point in range(len(PAPER_TEST_POINTS))]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        errors = np.array(list(tqdm(pool.map(errors_of_both, tasks), total=len(tasks), disable=None)))
    bounds = np.array([fbmreg.crlb(**asdict(case)) for case in PAPER_TEST_POINTS])[:, None]
    table = efficiency(errors, bounds)
    print("point  mlfbm  exact  ratio")
    for point, (ours, theirs) in enumerate(table, 1):
        print(f"{point:5} {ours:6.2f} {theirs:6.2f} {ours / theirs:6.2f}")

    rng = np.random.default_rng(seed)
    again = np.array([efficiency(errors[:, :, rng.integers(runs, size=runs)], bounds) for _ in range(200)])
    ratios, resampled = table[:, 0] / table[:, 1], again[..., 0] / again[..., 1]
    print(f"\nMean ratio: {ratios.mean():.3f} ± {resampled.mean(1).std():.3f}")
    print("At point 10 the pixels coincide. The likelihood has a cusp there, and both estimators beat the bound.")
    print(f"Without it: {ratios[:9].mean():.3f} ± {resampled[:, :9].mean(1).std():.3f}", end="; ")
    print(f"mean efficiency {table[:9, 0].mean():.3f} and {table[:9, 1].mean():.3f}")


if __name__ == "__main__":
    main()
