"""One RANSAC for both stages."""

import math

import numpy as np

from fbmreg.fitting.models import System

_BATCH = 64
_MOST_TRIALS = 4096
_MOST_POINTS = 10_000  # that each guess is scored on
_MISS = 1e-4  # accepted odds of never drawing a clean sample


def ransac(system: System, gate: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The parameters with the least truncated cost, and which points lie within `gate` of them in Q."""
    count, _, size = system.design.shape
    if count < size // 2:
        return np.zeros(size), np.zeros(count, bool)
    if count > _MOST_POINTS:
        some = slice(None, None, math.ceil(count / _MOST_POINTS))
        best = _polish(system, ransac(System(system.design[some], system.observed[some]), gate, rng)[0], gate)
        return best, system.distances(best) < gate
    best = np.zeros(size)
    lowest = lowest_drawn = np.inf
    trials = 0
    needed = _MOST_TRIALS
    while trials < needed:
        drawn = rng.integers(count, size=(_BATCH, size // 2))
        design = system.design[drawn].reshape(_BATCH, size, size)
        observed = system.observed[drawn].reshape(_BATCH, size, 1)
        normal = design.swapaxes(1, 2) @ design
        ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(size)  # a point may be drawn twice
        guesses = np.linalg.solve(normal + ridge, design.swapaxes(1, 2) @ observed)[..., 0]
        residuals = system.observed[..., None] - (system.design.reshape(-1, size) @ guesses.T).reshape(count, 2, _BATCH)
        costs = np.minimum(residuals[:, 0] ** 2 + residuals[:, 1] ** 2, gate).sum(0)
        trials += _BATCH
        if not costs.min() < lowest_drawn:
            continue
        lowest_drawn = costs.min()
        guess = _polish(system, guesses[costs.argmin()], gate)
        distances = system.distances(guess)
        if (cost := np.minimum(distances, gate).sum()) < lowest:
            best, lowest = guess, cost
            clean = float(np.clip(np.mean(distances < gate) ** (size // 2), 1e-9, 0.5))
            needed = min(_MOST_TRIALS, math.ceil(math.log(_MISS) / math.log1p(-clean)))
    return best, system.distances(best) < gate


def _polish(system: System, parameters: np.ndarray, gate: float) -> np.ndarray:
    for _ in range(3):
        parameters = system.solve((system.distances(parameters) < gate).astype(float))
    return parameters
