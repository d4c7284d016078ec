"""One axis of the local displacement as a Gaussian process, and the process that best explains noisy samples of it.

Its covariance is variance · exp(−distance^power), where distance is measured in two lengths along rotated axes.
Jitter has a short length along the track and a very long one across it; unmodelled relief has a low power.
"""

import math
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.distance import cdist

_SET = 48  # points whose joint likelihood is taken; the sets count as independent
_MOST_NEAR_SETS, _MOST_WIDE_SETS = 24, 12
_MOST_STEPS = 20
_SETTLED = 0.3  # gain in log-likelihood
_LONGEST_STEP = 1.5
_NOISE_RANGE = (0.25, 400.0)
_POWER_RANGE = (0.7, 2.0)


class Process(NamedTuple):
    log_variance: float
    log_length: float  # along the direction `angle`, in moving pixels
    log_width: float  # and across it
    angle: float
    power: float
    log_noise: float  # the samples' noise variance over the given one

    @property
    def variance(self) -> float:
        return math.exp(self.log_variance)

    @property
    def metric(self) -> np.ndarray:
        """Takes positions to units of the two lengths."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return np.array([[cos, sin], [-sin, cos]]) / np.exp([[self.log_length], [self.log_width]])

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between two lists of positions in the metric's units."""
        return self.at_squared(cdist(first.T, second.T, "sqeuclidean"))

    def at_squared(self, squared: np.ndarray) -> np.ndarray:
        """The covariance at squared distances in the metric's units. OpenCV's power is several times NumPy's speed."""
        if not squared.size:
            return squared
        powered = np.minimum(cv2.pow(squared.reshape(len(squared), -1), self.power / 2), 50)
        return cv2.exp(np.subtract(self.log_variance, powered, out=powered)).reshape(squared.shape)


def split(positions: np.ndarray, most: int) -> list[np.ndarray]:
    """Indices of compact parts with at most `most` positions each."""
    pending, parts = [np.arange(positions.shape[1])], []
    while pending:
        part = pending.pop()
        if len(part) <= most:
            parts.append(part)
        else:
            order = part[np.argsort(positions[np.ptp(positions[:, part], axis=1).argmax(), part], kind="stable")]
            pending += np.split(order, [math.ceil(len(part) / most) // 2 * most])
    return parts


def fit_process(
    positions: np.ndarray, values: np.ndarray, noise: np.ndarray, spacing: float, start: Process | None = None
) -> Process:
    """The most likely process, by damped Newton steps. `spacing` is the side of a fragment."""
    sets = _sets(positions)
    likelihood = _Likelihood(positions[:, sets], values[sets], noise[sets])
    extent, level = float(np.hypot(*np.ptp(positions, axis=1))), math.log(np.mean(values**2) + 1e-12)
    shortest, longest = math.log(spacing), math.log(30 * max(extent, spacing))
    low = np.array([level - 12, shortest, shortest, -np.inf, _POWER_RANGE[0], math.log(_NOISE_RANGE[0])])
    # A variance far above the samples' own would fit a smooth wave better, and swing wide beyond the last of them.
    high = np.array([level + 0.7, longest, longest, np.inf, _POWER_RANGE[1], math.log(_NOISE_RANGE[1])])
    starts = [start] if start else _starts(level, spacing, extent)
    best = min((Process(*np.clip(each, low, high)) for each in starts), key=likelihood.cost)
    cost, damping = likelihood.cost(best), 1.0
    for _ in range(_MOST_STEPS):
        score, information = likelihood.slopes(best)
        free = ~((best <= low) & (score < 0) | (best >= high) & (score > 0))
        for _ in range(6):
            step = np.linalg.solve(information * np.outer(free, free) + damping * np.eye(6), score * free)
            trial = Process(*np.clip(best + step / max(np.abs(step).max() / _LONGEST_STEP, 1), low, high))
            if (gain := cost - likelihood.cost(trial)) > 0:
                best, cost, damping = trial, cost - gain, max(damping / 4, 0.1)
                break
            damping *= 8
        if gain < _SETTLED:
            break
    return best


def _starts(level: float, spacing: float, extent: float) -> list[Process]:
    widths = np.log(spacing * np.array([2.5, 7, 20]))
    round_ones = [Process(level - 0.5, width, width, 0, 1.7, 0) for width in widths]
    long_ones = product(widths[:2], (0, math.pi / 2))
    return round_ones + [Process(level - 0.5, math.log(3 * extent), width, angle, 1.7, 0) for width, angle in long_ones]


def _sets(positions: np.ndarray) -> np.ndarray:
    """Sets of neighbours, which show the noise and the short lengths, and sets from all over, for the long ones."""
    count = positions.shape[1]
    if count < 3 * _SET:
        return np.arange(count)[None]
    near = np.array([part for part in split(positions, _SET) if len(part) == _SET])
    wide = np.random.default_rng(0).permutation(count)[: min(count // _SET, _MOST_WIDE_SETS) * _SET]
    chosen = np.unique(np.linspace(0, len(near) - 1, _MOST_NEAR_SETS).round().astype(int))
    return np.concatenate([near[chosen], wide.reshape(-1, _SET)])


class _Likelihood:
    """Of sets of samples, all shaped (sets, points)."""

    def __init__(self, positions: np.ndarray, values: np.ndarray, noise: np.ndarray) -> None:
        self._lags = positions[..., None] - positions[..., None, :]
        self._values, self._noise = values[..., None], noise[..., None] * np.eye(noise.shape[1])
        self._bordered = np.full((len(values), values.shape[1] + 1, values.shape[1] + 1), 1e300)
        self._bordered[:, -1, :-1] = self._bordered[:, :-1, -1] = values

    def cost(self, process: Process) -> float:
        """With the values as a last row, one factorisation gives both the determinant and the misfit."""
        self._bordered[:, :-1, :-1] = self._signal(process)[2] + math.exp(process.log_noise) * self._noise
        try:
            lower = np.linalg.cholesky(self._bordered)
        except np.linalg.LinAlgError:
            return math.inf
        return float(np.sum(lower[:, -1, :-1] ** 2) / 2 + np.log(lower.diagonal(0, 1, 2)[:, :-1]).sum())

    def slopes(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        """The score, and the average of the observed and the expected information, which needs no matrix products."""
        (ahead, aside), squared, signal = self._signal(process)
        logs = np.log(squared)
        noise, powered = math.exp(process.log_noise) * self._noise, np.exp(process.power / 2 * logs)
        fall = signal * powered * process.power / squared
        stretch = math.exp(process.log_width - process.log_length)
        by_angle = -fall * ahead * aside * (stretch - 1 / stretch)
        by_power = -signal * powered * logs / 2
        changes = np.array([signal, fall * ahead**2, fall * aside**2, by_angle, by_power, noise])
        inverse = np.linalg.inv(signal + noise)
        weights = inverse @ self._values
        pushed = changes @ weights
        score = np.sum(pushed * weights, (1, 2, 3)) - changes.reshape(6, -1) @ inverse.ravel()
        return score / 2, pushed.reshape(6, -1) @ (inverse @ pushed).reshape(6, -1).T / 2

    def _signal(self, process: Process) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lags = np.tensordot(process.metric, self._lags, 1)
        squared = lags[0] ** 2 + lags[1] ** 2 + 1e-30
        return lags, squared, process.at_squared(squared)
