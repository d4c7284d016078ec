"""Running an estimator over a sample, and the measures of §3.2 and §4.6."""

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import astuple, dataclass
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from fbmreg._runtime.workers import Workers
from fbmreg.estimators.pair import Search, as_rst
from fbmreg.estimators.registry import estimator_named
from studies.samples import Sample


@dataclass(frozen=True)
class Fits:
    """NaN where the estimator found nothing."""

    errors: np.ndarray  # (fragments, 4)
    covariances: np.ndarray  # (fragments, 4, 4)
    correlations: np.ndarray

    @property
    def stds(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))


def match(sample: Sample, method: str, **search) -> Fits:
    estimator, rows = estimator_named(method), []
    for pair, start in zip(sample.pairs, sample.starts, strict=True):
        fit = estimator.fit(pair, Search(as_rst(start), **search))
        rows.append([*fit.rst, *fit.covariance.ravel(), fit.correlation] if fit else [np.nan] * 21)
    values = np.array(rows)
    return Fits(values[:, :4] - sample.expected, values[:, 4:20].reshape(-1, 4, 4), values[:, 20])


def processes() -> Executor:
    return ProcessPoolExecutor(Workers().count, get_context("spawn"), threadpool_limits, (1,))


def match_all(pool: Executor, label: str, jobs: Mapping[Hashable, tuple[Sample, str]], **search) -> dict:
    """The fits of each (sample, estimator), under its key."""
    futures = {}
    for key, (sample, method) in jobs.items():
        size = 2 if estimator_named(method).traits.is_dense else 50
        parts = (sample[first : first + size] for first in range(0, len(sample.pairs), size))
        futures[key] = [pool.submit(match, part, method, **search) for part in parts]
    for future in tqdm([each for some in futures.values() for each in some], label, disable=None, leave=False):
        future.result()
    return {
        key: Fits(*map(np.concatenate, zip(*(astuple(each.result()) for each in some), strict=True)))
        for key, some in futures.items()
    }


def spread(errors: np.ndarray, axis: int = 0) -> np.ndarray:
    """1.48 MAD. A failure counts as an endless error."""
    deviations = np.abs(errors - np.nanmedian(errors, axis, keepdims=True))
    return 1.48 * np.median(np.nan_to_num(deviations, nan=np.inf), axis)


def efficiency(errors: np.ndarray, bound: np.ndarray) -> float:
    """The squared bound over the robust mean squared error, averaged over the four parameters."""
    return float(np.mean(bound**2 / (spread(errors) ** 2 + np.nanmedian(errors, 0) ** 2)))


def error_ratio(errors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of the mean squared errors of two estimates on the same fragments, for each parameter. Outliers are clipped."""
    limit = 4 * spread(others)
    first, second = (np.mean(np.fmin(np.abs(each), limit) ** 2, 0) for each in (errors, others))
    return first / second


def outlier_share(errors: np.ndarray) -> float:
    return float(np.mean(~(np.abs(errors) <= 4 * spread(errors))))


def shift_errors(sample: Sample, fits: Fits) -> np.ndarray:
    """Without a truth, what is left by the estimator's own robust affine fit, so that no other one judges it."""
    errors = fits.errors[:, :2]
    if sample.positions is None:
        return errors
    design = np.column_stack([np.ones(len(errors)), sample.positions - sample.positions.mean(0)])
    left = errors - np.nanmedian(errors, 0)
    for _ in range(20):
        roots = np.nan_to_num(1 / np.sqrt(1 + np.sum((left / spread(left)) ** 2, 1, keepdims=True) / 4))
        left = errors - design @ np.linalg.lstsq(design * roots, np.nan_to_num(errors) * roots)[0]
    return left


def pixel_locking(sample: Sample, fits: Fits) -> tuple[float, float]:
    """The bias towards whole pixels at a quarter of one, and its standard error. Needs shifts that vary."""
    errors, towards = fits.errors[:, :2].ravel(), -np.sin(2 * np.pi * sample.expected[:, :2]).ravel()
    errors, towards = errors[np.isfinite(errors)], towards[np.isfinite(errors)]
    strength, limit = 0.0, 1.5 * spread(errors)
    for _ in range(20):  # Huber's regression
        left = errors - np.median(errors) - strength * towards
        steepness = np.sum(towards[np.abs(left) < limit] ** 2)
        strength += np.clip(left, -limit, limit) @ towards / steepness
    return strength, np.linalg.norm(np.clip(left, -limit, limit) * towards) / steepness
