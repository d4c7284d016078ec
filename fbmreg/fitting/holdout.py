"""Global fits repeated without one block of the scene at a time: how well they predict it, and how far they move."""

import math
from dataclasses import dataclass

import numpy as np

from fbmreg.fitting.robust import RobustFit

_BLOCKS = 36  # errors may be correlated within a block


@dataclass(frozen=True)
class HeldOut:
    residuals: np.ndarray  # (points, 2), whitened by the bound, from the fit that lacked the point's block
    covariances: tuple[np.ndarray, np.ndarray]  # of the parameters: if points were independent, and by the jackknife


def scene_blocks(positions: np.ndarray, inliers: np.ndarray) -> np.ndarray:
    """A label for each point. The blocks are about square, and cover the inliers."""
    kept = positions[:, inliers]
    extent = np.ptp(kept, axis=1) + 1
    counts = np.clip(np.round(extent / math.sqrt(extent.prod() / _BLOCKS)), 1, _BLOCKS)[:, None]
    cells = np.clip((positions - kept.min(1)[:, None]) / extent[:, None] * counts, 0, counts - 1).astype(int)
    return np.unique(cells[0] * _BLOCKS + cells[1], return_inverse=True)[1]


def hold_out(fit: RobustFit, blocks: np.ndarray, redundancy: float = 1) -> HeldOut:
    """`redundancy` is how many of the points are worth one that is independent."""
    system, normal = fit.system, fit.system.normal(fit.weights)
    normal = normal + 1e-12 * np.trace(normal) * np.eye(len(normal))  # an undetermined direction gets a vast variance
    residuals, moves = system.residuals(fit.parameters), []
    for label in np.unique(blocks[fit.inliers]):
        own = blocks == label
        design = system.design[own].reshape(-1, len(normal))
        weighted = design.T * np.repeat(fit.weights[own], 2)
        moves.append(np.linalg.solve(normal - weighted @ design, weighted @ residuals[own].ravel()))
        residuals[own] += system.design[own] @ moves[-1]
    jackknife = np.transpose(moves) @ np.array(moves) * (len(moves) - 1) / len(moves)
    return HeldOut(residuals, (redundancy * np.linalg.inv(normal), jackknife))


def advantage(costs: np.ndarray, other_costs: np.ndarray, blocks: np.ndarray) -> float:
    """By how many standard errors, from block to block, the points' costs lie under the others."""
    gains = np.bincount(blocks, other_costs - costs)[np.bincount(blocks) > 0]
    spread = math.sqrt(len(gains) * gains.var(ddof=1)) if len(gains) > 1 else 0.0
    return float(gains.sum() / spread) if spread else 0.0
