"""Our own error, parted by what it does to a product's figures; and the product's error that its field lacks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fbmreg.datum.ground import Ground
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.neighbours import nearest
from fbmreg.fitting.selection import least_field_px
from fbmreg.fitting.uncertainty import Errors
from fbmreg.geolocation.field import ErrorField
from fbmreg.geometry.transforms import monomials
from fbmreg.pipeline.claim import Claim

_LOCKING_PX = 0.012  # on real, aliased ground: `scripts/benchmark assessment-known`
_REWEIGHTINGS = 12
_STANDS_OUT = 4  # times the usual distance from the plane, which a field that is wavy all over never reaches


@dataclass(frozen=True)
class Uncertainty:
    """Variances on each axis, in square reference pixels.

    Attributes:
        common: (2,): of our error that moves the whole field, and so of its mean.
        trend: (2,): of our error in its slope, as a mean over the overlap.
        local: (2, n): of our error that changes from place to place, at the positions of the overlap.
        unlocated: (2, n): of the product's own error that neighbouring tie points show, and the field does not follow.
    """

    common: np.ndarray
    trend: np.ndarray
    local: np.ndarray
    unlocated: np.ndarray

    @classmethod
    def of(cls, claim: Claim, field: ErrorField) -> Uncertainty:
        """At the positions of the claim's `overlap`."""
        fit, overlap, datum = claim.claimed_fit, claim.overlap, claim.still.parts.datum
        if datum and field.joins_layers:  # it does not matter then which of them was fitted
            fit = replace(fit, options=claim.fit.options).misplaced(datum.flow_px)
        errors, choice = fit.errors_at(overlap), fit.choice
        common = (errors.shared + errors.bias).mean(1) + _locking_variances(fit) + field.delivered.variances
        nothing = np.zeros_like(overlap)
        if choice.structure is None or choice.field is None:
            of_fit = (errors.sampling + errors.structure).mean(1)
            middle = fit.errors_at(overlap.mean(1, keepdims=True))
            of_mean = np.fmin((middle.sampling + middle.structure)[:, 0], of_fit)
            return cls(common + of_mean, of_fit - of_mean, nothing, nothing)
        in_stripes = field.stripes_at(overlap).var(1, keepdims=True)
        structure = errors.structure.mean(1, keepdims=True) + 1e-12
        left = np.maximum(structure - in_stripes, 0)
        # Shadows and crops displace neighbouring tie points alike too. So much of any structure may be theirs.
        by_change = least_field_px(choice.structure, fit.options.pixel_px) ** 2 / 2
        if choice.name == "local":
            unlocated, doubted = left, np.minimum(choice.field(overlap).var(1, keepdims=True), by_change)
        else:
            unlocated, doubted = np.maximum(left - by_change, 0), np.minimum(left, by_change)
            common = common + choice.field(overlap).mean(1) ** 2  # a robust fit need not lie in the middle of it
        common = common + _variances_of_mean(claim, field, errors)
        return cls(common, np.zeros(2), errors.sampling + doubted, errors.structure * unlocated / structure)


def _locking_variances(fit: MappingFit) -> np.ndarray:
    """Where a product is only shifted, all fragments lie at one fraction of a pixel, and share its bias."""
    options = fit.options
    fractions = fit.mapping.forward(fit.points.moving[:, fit.points.inliers]) / options.lattice_px - 1 / 2
    return (_LOCKING_PX * options.pixel_px * np.sin(2 * np.pi * fractions).mean(1)) ** 2


def possible_motion(
    claim: Claim, field: ErrorField, moving: np.ndarray, errors: np.ndarray, unlocated_px: float
) -> np.ndarray:
    """(2, n): of the errors at these pixels, the bumps that stand out from ground which is otherwise flat.

    Ground that moved by under a pixel has no edge, so the local field follows it. It looks as a fault of the product's
    DEM does, and counts. But where time has passed, and nobody has said which ground is still, it may be either.
    Between sparse tie points the field is flat for want of data, so a bump must stand out from `unlocated_px` too.
    """
    choice, scenes = claim.fit.choice, claim.scenes
    is_one_day = scenes.moving.record.acquired and scenes.reference.record.acquired and scenes.may_be_of_one_day
    has_steps = field.patterns.along or field.patterns.across or field.seams
    if choice.name != "local" or is_one_day or has_steps or claim.still.measured.settings.stable:
        return np.zeros_like(errors)
    assert choice.structure is not None
    terms, weights = monomials((moving - moving.mean(1, keepdims=True)) / np.ptp(moving), 1), np.ones(errors.shape[1])
    least_px = least_field_px(choice.structure, claim.fit.options.pixel_px)
    for _ in range(_REWEIGHTINGS):  # towards the plane that most of the ground lies on
        bumps = errors - np.linalg.lstsq(terms * weights @ terms.T, terms * weights @ errors.T)[0].T @ terms
        weights = 1 / (np.sum(bumps**2, 0) + least_px**2)
    heights = np.hypot(*bumps)
    return bumps * (heights > _STANDS_OUT * max(np.median(heights), least_px, unlocated_px))


def _variances_of_mean(claim: Claim, field: ErrorField, errors: Errors) -> np.ndarray:
    """Of a local field over the overlap. Each tie point weighs as much as the ground that is nearest to it."""
    points = claim.points[claim.points.inliers]
    owners = nearest(points.moving, claim.overlap, 1)[:, 0]
    shares = np.bincount(owners, minlength=len(points)) / len(owners)
    by_cluster = np.bincount(points.clusters, shares)
    # So few positions count the shares only roughly, and that must not pass for uneven ground.
    concentration = max(np.sum(by_cluster**2) - 1 / len(owners), 1 / np.count_nonzero(by_cluster))
    noise = np.average(points.variances, 1, shares) * np.count_nonzero(np.bincount(points.clusters)) / len(points)
    is_unseen = field.ground.classify(claim.overlap) != Ground.VERIFIED
    beyond = is_unseen.mean() * np.mean((errors.sampling + errors.structure) * is_unseen, 1) / 2
    return concentration * (noise + errors.structure.mean(1)) + beyond
