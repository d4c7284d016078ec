"""The paper's §3: every estimator on pure fBm, at the ten test points."""

from concurrent.futures import Executor
from dataclasses import asdict
from functools import cache

import numpy as np

import fbmreg
from fbmreg.estimators.pair import increment_std
from fbmreg.estimators.registry import BASELINES
from fbmreg.fine_stage.noise import Noise, estimate_noise
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.records.settings import Settings
from fbmreg.simulation.fragments import PAPER_TEST_POINTS
from fbmreg.simulation.scenes import simulate_scene
from studies import published
from studies.samples import Sample
from studies.scores import Fits, efficiency, error_ratio, match_all, outlier_share, spread
from studies.tables import beside, table

PARAMETERS = ("Δt", "Δs", "α, degrees", "Δr")
POINTS = range(len(PAPER_TEST_POINTS))
Results = dict[str, list[Fits]]  # of each estimator, at each test point

_RESAMPLINGS = 100


@cache
def bounds() -> np.ndarray:
    return np.array([fbmreg.crlb(**asdict(case)) for case in PAPER_TEST_POINTS])


def run(pool: Executor, samples: list[Sample], baseline_runs: int, dense_runs: int) -> Results:
    counts = {"mlfbm": None} | dict.fromkeys(BASELINES, baseline_runs)
    jobs = {(method, point): (samples[point][:count], method) for method, count in counts.items() for point in POINTS}
    fits = match_all(pool, "Test points", jobs)
    if dense_runs:
        jobs = {("mlfbm-exact", point): (samples[point][:dense_runs], "mlfbm-exact") for point in POINTS}
        fits |= match_all(pool, "The dense estimator", jobs, radius_px=0.0)
    return {method: [fits[method, point] for point in POINTS] for method, _ in fits}


def bound_table() -> str:
    rows = [[point + 1, *beside(bounds()[point], published.BOUNDS[point], 4)] for point in POINTS]
    note = "The paper's row 9 does not follow from its own equations."
    return table("The bound (Table 2)", note, ["point", *PARAMETERS], rows)


def efficiency_table(results: Results, rng: np.random.Generator) -> str:
    def efficiencies(fits: list[Fits], again: bool) -> np.ndarray:
        errors = (rng.choice(each.errors, len(each.errors)) if again else each.errors for each in fits)
        return 100 * np.array(list(map(efficiency, errors, bounds())))

    rows = []
    for method, fits in results.items():
        each, paper = efficiencies(fits, False), published.SIMULATED.get(method)
        standard_error = np.std([efficiencies(fits, True)[:9].mean() for _ in range(_RESAMPLINGS)])
        outliers = 100 * np.mean([outlier_share(one.errors) for one in fits])
        ratios = [np.nanmedian(one.stds, 0) / spread(one.errors) for one in fits[:9]]
        honesty = (np.median if method in BASELINES else np.mean)(ratios)  # a baseline may have no minimum to judge by
        mean, second, outlying = beside([(each[:9].sum() + min(each[9], 100)) / 10, each[1], outliers], paper, 1)
        cells = [f"{value:.0f}" for value in each]
        cells[1] = second
        rows.append(
            [method, len(fits[0].errors), *cells, f"{each[:9].mean():.1f} ± {standard_error:.1f}", mean, outlying]
        )
        rows[-1].append(f"{honesty:.2f}")
    note = (
        "In percent, with the bootstrap's standard error; under about 100 runs it reads too high. "
        "At point 10 the grids coincide and the likelihood has a "
        "cusp, so the bound does not hold: the mean of all ten counts it as 100 at most. An outlier is over four "
        "spreads off. The last column is the reported `std` over the true spread, at points 1 to 9."
    )
    if dense := results.get("mlfbm-exact"):
        pairs = zip(results["mlfbm"][:9], dense, strict=False)
        ratios = [error_ratio(fast.errors[: len(slow.errors)], slow.errors).mean() for fast, slow in pairs]
        note += (
            " `mlfbm-exact` has one start, and too few runs for more than a rough figure. On the same fragments, the "
            f"squared error of `mlfbm` is {np.mean(ratios):.2f} ± {np.std(ratios, ddof=1) / 3:.2f} times its own."
        )
    header = ["estimator", "runs", *(point + 1 for point in POINTS), "1 to 9", "all ten", "outliers", "std"]
    return table("Efficiency and outliers (§3.2)", note, header, rows)


def bias_table(results: Results) -> str:
    rows = []
    for method, fits in results.items():
        biases = -1000 * np.array([np.nanmedian(each.errors, 0) for each in fits])
        summary = np.array([biases.min(0), biases.max(0), spread(biases) / 1.48, biases.std(0, ddof=1)]).T
        papers = published.BIASES.get(method, [None] * 4)
        rows += [[method, name, *beside(*each, 1)] for name, *each in zip(PARAMETERS, summary, papers, strict=True)]
    note = (
        "The truth less the median, times 1000, over the ten points. A median of n runs is unsure by 1.25/√n spreads."
    )
    return table("Bias (Table 3)", note, ["estimator", "parameter", "least", "most", "MAD", "deviation"], rows)


def spread_table(results: Results) -> str:
    rows = []
    for point in POINTS:
        rows.append([point + 1, "the bound", *beside(bounds()[point], None, 4), "", ""])
        for method, fits in results.items():
            errors = fits[point].errors
            cells = [f"{-bias:+.4f} ± {s:.4f}" for bias, s in zip(np.nanmedian(errors, 0), spread(errors), strict=True)]
            honesty = np.mean(np.nanmedian(fits[point].stds, 0) / spread(errors))
            rows.append(["", method, *cells, f"{outlier_share(errors):.1%}", f"{honesty:.2f}"])
    note = "Bias ± spread (1.48 MAD), which the paper draws as bars, and the reported `std` over that spread."
    return table("Each test point (Fig. 2)", note, ["point", "estimator", *PARAMETERS, "outliers", "std"], rows)


def noise_cost_table(pool: Executor, samples: list[Sample], right: list[Fits]) -> str:
    factors = (0.8, 0.9, 1.1, 1.2)
    jobs = {
        (factor, point): (samples[point].changed(noise_variance=(factor**2,) * 2), "mlfbm")
        for factor in factors
        for point in POINTS
    }
    fits, rows = match_all(pool, "Wrong noise", jobs), []
    for factor in factors:
        ratios = [error_ratio(fits[factor, point].errors, right[point].errors).mean() for point in POINTS]
        rows.append([f"{factor - 1:+.0%}", *(f"{ratio - 1:+.1%}" for ratio in ratios)])
    note = (
        "The growth of the mean squared error of `mlfbm` at each point. The paper has 5% and 10% at point 4, for "
        "noise that is 10% and 20% off, and under 4% elsewhere."
    )
    return table("The cost of a wrong noise (§3.3)", note, ["noise given", *(point + 1 for point in POINTS)], rows)


def blind_noise_table(rng: np.random.Generator) -> str:
    rows = []
    for sensor, ((low, high), noise) in published.NOISES.items():
        for hurst in (0.35, 0.65, 0.85):
            level, true = ((low + high) / 2, (high - low) / 6), Noise(*noise)
            image = simulate_scene((300, 300), IDENTITY, rng, hurst=hurst, noise=noise, level=level)[0]
            found = estimate_noise(image.reshape(20, 15, 20, 15).swapaxes(1, 2).reshape(-1, 15, 15), Settings().blur_px)
            counts = np.quantile(image, [0.05, 0.5, 0.95])
            texture = increment_std(image) / np.sqrt(true.variance(level[0]))
            ratios = np.sqrt(found.variance(counts) / true.variance(counts))
            rows.append([sensor, hurst, f"{texture:.1f}", *beside(ratios, None, 2)])
    note = "The blind estimate over the true standard deviation, on blurred scenes with the paper's counts and noise."
    header = ["sensor", "Hurst exponent", "texture over noise", "dark ground", "median", "bright"]
    return table("Blind noise (Eq. 10)", note, header, rows)
