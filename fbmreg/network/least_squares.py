"""The corrections to all chained mappings that best satisfy all links, by sparse weighted least squares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fbmreg.fitting.models import Model
from fbmreg.geometry.transforms import Polynomial, jacobian
from fbmreg.network.chains import Chain
from fbmreg.network.links import Link

_AT_ONCE = 64  # images whose columns of the inverse are held together


@dataclass(frozen=True)
class Equation:
    """A link at its three anchors, in pixels of the fixed image: the source's correction less the target's is `miss`.

    Attributes:
        ends: The target and the source.
        design: (6, parameters of the target and then of the source).
        miss: (6,): what the chains leave of the link.
        covariance: (6, 6) of that.
        other_miss: The mean square of what they leave that is not affine.
    """

    ends: tuple[int, int]
    design: np.ndarray
    miss: np.ndarray
    covariance: np.ndarray
    other_miss: float

    @classmethod
    def of(cls, link: Link, chains: dict[int, Chain], models: dict[int, Model]) -> Equation:
        target, source = (chains[end].mapping for end in link.ends)
        misses = target.forward(link.mapping.forward(link.points)) - source.forward(link.points)
        affine, anchors = Polynomial.through(link.points, misses, 1), source.forward(link.anchors)
        first, second = (models[end].design(anchors).reshape(6, -1) for end in link.ends)
        scale = np.kron(np.eye(3), jacobian(target.smooth.forward, link.mapping.forward(link.points.mean(1))))
        covariance = scale @ link.covariance @ scale.T
        covariance += 1e-4 * np.trace(covariance) * np.eye(6)
        other = float(np.mean(np.sum((misses - affine(link.points)) ** 2, 0)))
        return cls(link.ends, np.hstack([-first, second]), affine(link.anchors).T.ravel(), covariance, other)


@dataclass(frozen=True)
class Corrections:
    """By image, the parameters of its correction; by equation, its residual; and the covariance of each."""

    parameters: dict[int, np.ndarray]
    covariances: dict[int, np.ndarray]
    residuals: np.ndarray
    residual_covariances: np.ndarray


def solve(equations: Sequence[Equation], factors: np.ndarray) -> Corrections:
    """With each equation's covariance multiplied by its factor. They must connect every image to the fixed one."""
    order = {node: place for place, node in enumerate(sorted({end for each in equations for end in each.ends}))}
    places = np.array([[order[end] for end in each.ends] for each in equations])
    designs, misses = np.array([each.design for each in equations]), np.array([each.miss for each in equations])
    covariances = factors[:, None, None] * np.array([each.covariance for each in equations])
    size = designs.shape[2] // 2
    columns = (places[..., None] * size + np.arange(size)).reshape(len(places), -1)
    weighted = np.linalg.solve(covariances, designs).swapaxes(1, 2)
    rows, cols = np.broadcast_arrays(columns[..., None], columns[:, None])
    normal = sparse.csc_array(((weighted @ designs).ravel(), (rows.ravel(), cols.ravel())))
    factor = splu(normal[size:, size:], "MMD_AT_PLUS_A")  # the fixed image has no parameters
    right = np.bincount(columns.ravel(), (weighted @ misses[..., None]).ravel())
    parameters = np.concatenate([np.zeros(size), factor.solve(right[size:])])

    # Of the inverse, only the blocks of the images that are linked are needed.
    joint, count = np.zeros(rows.shape), len(parameters)
    for first in range(size, count, _AT_ONCE * size):
        width = min(_AT_ONCE * size, count - first)
        inverse = np.pad(factor.solve(np.eye(count - size, width, size - first)), ((size, 0), (0, 0)))
        held = (cols >= first) & (cols < first + width)
        joint[held] = inverse[rows[held], cols[held] - first]
    own = {
        end: block[side * size :, side * size :][:size, :size]
        for each, block in zip(equations, joint, strict=True)
        for side, end in enumerate(each.ends)
    }
    return Corrections(
        {node: parameters[place * size :][:size] for node, place in order.items()},
        own,
        misses - (designs @ parameters[columns][..., None])[..., 0],
        covariances - designs @ joint @ designs.swapaxes(1, 2),
    )
