"""Adaptive sampling of a large scene: half of the fragments lie evenly, and the rest where they help the fit most."""

import math

import numpy as np

from fbmreg.fine_stage.tiling import Cluster, Tiling, count_fragments
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.neighbours import nearest
from fbmreg.fitting.uncertainty import rms

_LEAST_GAIN = 0.05  # of the expected error
_CHOICE = 4  # positions to choose from, for each cluster that there is
_MOST_CHOICE = 50  # times the budget, where the valid ground is a few small patches
_NEAR = 3  # clusters that speak for a position
_LEAST_BUDGET = 1000  # half of a smaller one could miss a local displacement


def has_choice(tiling: Tiling, most: int) -> bool:
    """Whether the budget is large, and yet leaves room for a fragment between its clusters."""
    return most >= _LEAST_BUDGET and tiling.pitch(most) > tiling.span + tiling.side


def next_clusters(tiling: Tiling, clusters: list[Cluster], fit: MappingFit | None, most: int) -> list[Cluster]:
    """All the clusters to use, which are the very same list if they are enough."""
    if fit is None or fit.choice.is_wavy:  # nothing says where, or all of the ground is needed
        return tiling.even(most)
    more = _informative(tiling, clusters, fit, most) if more_would_help(fit) else []
    return clusters + more if more else clusters


def more_would_help(fit: MappingFit) -> bool:
    """Twice the points would halve the sampling variance, and leave the rest of the error as it is."""
    errors = fit.errors_at(fit.points.moving)
    gain = rms(errors.total) - rms(errors.total - errors.sampling / 2)
    return gain > _LEAST_GAIN * rms(errors.total)


def _informative(tiling: Tiling, clusters: list[Cluster], fit: MappingFit, most: int) -> list[Cluster]:
    """Further clusters, up to `most` fragments in all. They lie denser where those nearby had small errors."""
    taken = np.array([cluster.box.middle for cluster in clusters]).T
    spacing = np.median(np.hypot(*(taken - taken[:, nearest(taken, taken, min(_NEAR, len(clusters)))[:, -1]])))
    pitch = max(math.ceil(spacing / math.sqrt(_CHOICE)), tiling.pitch(_MOST_CHOICE * most))
    boxes = tiling.boxes(pitch)
    middles = np.array([box.middle for box in boxes]).T
    near = nearest(taken, middles, min(2 * _NEAR, len(clusters)))
    gaps = np.abs(taken[:, near] - middles[..., None]).max(0).min(1)
    merit = _merits(fit)[near[:, :_NEAR]].mean(1)
    merit = merit * (gaps >= tiling.span) * (gaps < 2 * spacing)
    # A dither matrix makes thresholds that are spread evenly at every density.
    thresholds = (np.array([0.7548776662, 0.5698402910]) @ (middles // pitch) + 0.5) % 1
    order = np.argsort(thresholds / np.maximum(merit, 1e-300), kind="stable")
    more = []
    left = most - count_fragments(clusters)
    for cluster in tiling.read([boxes[index] for index in order if merit[index] > 0]):
        if (left := left - len(cluster.fragments)) < 0:
            break
        more.append(cluster)
    return sorted(more, key=lambda cluster: cluster.box[1::-1])


def _merits(fit: MappingFit) -> np.ndarray:
    """The root of each cluster's information. The whole of it would heap the points on the best ground."""
    used = fit.points.inliers
    labels = fit.points.clusters
    information = 1 / np.trace(fit.points.covariance[used], axis1=1, axis2=2)
    return np.sqrt(np.bincount(labels[used], information, labels.max() + 1))
