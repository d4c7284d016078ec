"""One RANSAC for both stages, and the odds that its consensus is chance."""

import math

import numpy as np
from scipy.special import rel_entr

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
    best, lowest, trials, needed = np.zeros(size), np.inf, 0, _MOST_TRIALS
    while trials < needed:
        drawn = rng.integers(count, size=(_BATCH, size // 2))
        design = system.design[drawn].reshape(_BATCH, size, size)
        observed = system.observed[drawn].reshape(_BATCH, size, 1)
        guesses = (np.linalg.pinv(design) @ observed)[..., 0]
        residuals = system.observed[..., None] - (system.design.reshape(-1, size) @ guesses.T).reshape(count, 2, _BATCH)
        guess = _polish(system, guesses[np.minimum((residuals**2).sum(1), gate).sum(0).argmin()], gate)
        distances = system.distances(guess)
        if (cost := np.minimum(distances, gate).sum()) < lowest:
            best, lowest = guess, cost
            clean = float(np.clip(np.mean(distances < gate) ** (size // 2), 1e-9, 0.5))
            needed = min(_MOST_TRIALS, math.ceil(math.log(_MISS) / math.log1p(-clean)))
        trials += _BATCH
    return best, system.distances(best) < gate


def _polish(system: System, parameters: np.ndarray, gate: float) -> np.ndarray:
    for _ in range(3):
        parameters = system.solve((system.distances(parameters) < gate).astype(float))
    return parameters


def log10_false_alarms(misses_px: np.ndarray, window_px: float, least_points: int) -> float:
    """How many fits as good as this one to expect if every point had fallen at random in its search window.

    `misses_px` are the distances of all points from the fit, and `window_px` is the side of the window.
    The points that a fit could always be put through do not count.
    """
    count, tolerances = len(misses_px), (0.25, 0.5, 1.0, 2.0, 4.0)
    if count <= least_points:
        return 0.0
    hits = {radius: int((misses_px < radius).sum()) - least_points for radius in tolerances}
    tails = [_log_tail(hits[radius], count - least_points, math.pi * (radius / window_px) ** 2) for radius in hits]
    return (math.log(len(tolerances) * math.comb(count, least_points)) + min(tails)) / math.log(10)


def _log_tail(hits: int, tries: int, chance: float) -> float:
    """Chernoff's bound on the log of the binomial tail."""
    share = hits / tries
    if share <= chance:
        return 0.0
    return -tries * float(rel_entr(share, chance) + rel_entr(1 - share, 1 - chance))
