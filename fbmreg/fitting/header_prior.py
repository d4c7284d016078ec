"""What the headers say before any pixel is seen: that the correction is probably small, and may be of any size.

Mapped products agree to a few metres (Rengarajan and others, 2024), and raw ones can be hundreds of pixels off. So
half of the prior lies near no correction at all, and half in a tail that falls as the square of the distance.
The same holds for each further pair of parameters: half of the time there is no rotation or scale, and no shear.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

# In pixels of the coarser image.
_GOOD_PX = 0.35  # the error of a good header, on each axis
_TAIL_PX = (10.0, 400.0)  # the tail is level out to the first distance, and ends at about the second
_LEAST_PX = 0.01  # that a further pair of parameters moves the rim of the overlap by, if at all


def shift_density(distance_px: float) -> float:
    """The prior density, per square pixel, of a correction that moves the overlap by this RMS distance."""
    good = math.exp(-((distance_px / _GOOD_PX) ** 2) / 2) / _GOOD_PX**2
    return good / (4 * math.pi) + tail_density(distance_px)


def tail_density(distance_px: float) -> float:
    """The part of `shift_density` that comes from poor headers."""
    return 1 / (4 * math.pi * math.log(_TAIL_PX[1] / _TAIL_PX[0]) * (distance_px**2 + _TAIL_PX[0] ** 2))


def shear_px(source: np.ndarray, target: np.ndarray) -> float:
    """The RMS of what no shift, rotation and scale can do to take points (2, n) to others."""
    ours, theirs = (each[0] + 1j * each[1] - complex(*each.mean(1)) for each in (source, target))
    return float(np.std(theirs - ours * np.vdot(ours, theirs) / (np.vdot(ours, ours) + 1e-12)))


@dataclass(frozen=True)
class AffinePosterior:
    """What is known of the true affine, from a fitted one and the prior together.

    Attributes:
        mean: (6,) parameters of an affine `Model`.
        covariance: (6, 6).
        simpler: The fitted parameters under each of "shift", "similarity" and "affine".
    """

    mean: np.ndarray
    covariance: np.ndarray
    simpler: dict[str, np.ndarray]

    @classmethod
    def of(cls, fitted: np.ndarray, covariance: np.ndarray, pixel_px: float) -> "AffinePosterior":
        """`pixel_px` is the coarser image's pixel, in the units of the parameters."""
        sizes = np.geomspace(_LEAST_PX, _TAIL_PX[1], 12) * pixel_px
        odds = np.append(np.ones(len(sizes)), len(sizes))  # none at all is as likely as all the others together
        sizes = np.append(sizes, 0)
        priors = np.repeat(list(product(sizes**2, repeat=2)), 2, 1)[..., None] * np.eye(4)
        _, xx, xy, _, yx, yy = np.eye(len(fitted))
        rows = np.array([xx + yy, yx - xy, xx - yy, xy + yx]) / 2  # scale and rotation, and the two kinds of shear
        held_at_zero = {"shift": np.s_[:], "similarity": np.s_[2:], "affine": np.s_[:0]}
        further = rows @ fitted
        shared = covariance @ rows.T
        own = rows @ shared
        inverses = np.linalg.inv(own + priors)
        logs = (np.linalg.slogdet(inverses)[1] - further @ inverses @ further) / 2
        weights = np.exp(logs - logs.max()) * np.outer(odds, odds).ravel()
        means = fitted - inverses @ further @ shared.T
        within = covariance - shared @ np.average(inverses, 0, weights) @ shared.T
        simpler = {
            name: fitted - shared[:, held] @ np.linalg.solve(own[held, held], further[held])
            for name, held in held_at_zero.items()
        }
        return cls(np.average(means, 0, weights), within + np.cov(means.T, aweights=weights, ddof=0), simpler)

    def best(self, design: np.ndarray) -> str:
        """The model that is expected to err least, at the positions of an affine's design (points, 2, 6)."""
        return min(self.simpler, key=lambda name: np.sum((design @ (self.simpler[name] - self.mean)) ** 2))
