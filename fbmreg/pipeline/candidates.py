"""Whether the ground that lies apart from a mapping backs a second candidate, or a better one."""

import logging
from dataclasses import dataclass

import numpy as np

from fbmreg.errors import Refusal
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.regions import FRINGE, RigidPart, odds_of_brighter
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial
from fbmreg.tiepoints import Status, TiePoints

_log = logging.getLogger(__name__)

_LEAST_POINTS = 12
_COMPETING = 0.3  # of the evidence for the two mappings
_COMPETING_CLOUD = 0.1  # the same, against a mapping that may be a cloud's
_BRIGHTER = 0.7  # the odds that a fragment of cloud is brighter than one of the ground in its gaps
_INTERLEAVED = 0.6  # how widely those gaps are spread, in their narrowest direction, against the cloud
_FLOWING = 0.35  # the fringe of a rigid part, over its members, above which it is only the middle of a flow
_RIGID = 0.1  # and below which it is plainly rigid
_NON_AFFINE_PX = 1.0
_CLEARLY_MORE = 1.5
_LEAST_RIGID = 0.4  # of a flow's rigid middle: how much rigid ground it takes to replace that


@dataclass(frozen=True)
class Selection:
    """How a fit fares against the mapping that fits most of the ground that lies apart from it.

    Attributes:
        other: That mapping, if it is worth refining and weighing in its turn.
        is_lost: Whether it has the better claim to be the still ground's.
        is_won: Whether the fit's ground is plainly rigid, and the other's plainly flows.
        refusal: If each has about a third of the evidence or more, and nothing tells which is the ground's.
    """

    other: Mapping | None = None
    is_lost: bool = False
    is_won: bool = False
    refusal: Refusal | None = None


def weigh(fit: MappingFit, overlap: Box, rng: np.random.Generator) -> Selection:
    """Weigh a mapping against the ground that lies apart from it.

    Args:
        fit: A fit whose tie points include those that were found elsewhere.
        overlap: The part of the moving image that lies in the reference.
        rng: Draws RANSAC's samples.
    """
    points = fit.points
    if points.moved.sum() < _LEAST_POINTS:
        return Selection()
    areas = fit.ground.areas(overlap.lattice(100).reshape(2, -1))
    base, other = _rigid_elsewhere(fit, rng)
    backers, fringe = np.zeros((2, len(points)), bool)
    backers[points.moved] = other.members
    fringe[points.moved] = other.fringe
    # The margin between still and moved ground is left out of the fit, and belongs to the fringe of the first.
    misses = np.nan_to_num(np.hypot(*points.residuals), nan=np.inf)
    own_fringe = points.moved & ~backers & (misses < FRINGE * other.tolerance)
    own = points.inliers.sum()
    theirs = backers.sum()
    softness = own_fringe.sum() / own, fringe.sum() / max(theirs, 1)
    own_flows, other_flows = (softness[k] > max(_FLOWING, 2 * softness[1 - k]) for k in range(2))
    own_flows |= base is not fit.mapping  # it bends where the rest of the image does not
    own_share, share = (areas[kind].sum() / max(areas.sum(), 1) for kind in (points.inliers, backers | fringe))
    message = "%.0f%% of the evidence backs the mapping, and %.0f%% another (fringes %.2f, %.2f)"
    _log.info(message, 100 * own_share, 100 * share, *softness)
    if theirs < _LEAST_POINTS:
        return Selection()
    start = base.corrected(base.correction.then(other.correction), base.field)
    if other_flows:
        is_won = softness[0] < _RIGID and not own_flows
        return Selection(start if not is_won and share > _LEAST_RIGID * own_share else None, is_won=is_won)
    # Cloud hides the ground in both images, and so can win most of the evidence from far less of the scene.
    needed = _COMPETING_CLOUD if _may_be_cloud(points[points.inliers], points[backers]) else _COMPETING
    if not own_flows and own_share >= _COMPETING * (own_share + share) and share >= needed * (own_share + share):
        return Selection(start, refusal=_two_candidates(fit, backers | fringe, own_share, share))
    return Selection(start, is_lost=True) if share > (_LEAST_RIGID if own_flows else 1) * own_share else Selection()


def _rigid_elsewhere(fit: MappingFit, rng: np.random.Generator) -> tuple[Mapping, RigidPart]:
    """The largest rigid part of the moved ground, and the mapping that it is an affine change of.

    That is the fit's own mapping, or if that was bent to follow a broad flow, the affine that is nearest to it.
    """
    points = fit.points
    mapping = fit.mapping
    pixel_px = fit.options.pixel_px
    moved = points[points.moved]
    used = points[points.inliers]
    source, target = mapping.sides(used.moving, mapping.forward(used.moving))
    affine = Polynomial.through(source, target, 1)
    is_non_affine = np.hypot(*(target - affine(source))).max() > _NON_AFFINE_PX * pixel_px
    found = []
    for base in (mapping, mapping.corrected(affine))[: 1 + is_non_affine]:
        mapped = base.forward(moved.moving)
        found.append((base, RigidPart.of(mapped, moved.reference - mapped, pixel_px, rng)))
    return max(found, key=lambda each: each[1].members.sum() / (1 if each[0] is mapping else _CLEARLY_MORE))


def _may_be_cloud(points: TiePoints, others: TiePoints) -> bool:
    """Whether the first fragments are the brighter in both images, and the others are scattered among them."""
    spread, other_spread = (np.sqrt(max(np.linalg.eigvalsh(np.cov(each.moving))[0], 0)) for each in (points, others))
    return bool(odds_of_brighter(points, others).min() > _BRIGHTER and other_spread > _INTERLEAVED * spread)


def _two_candidates(fit: MappingFit, backers: np.ndarray, own_share: float, share: float) -> Refusal:
    points = fit.points

    def described(members: np.ndarray, part: float) -> str:
        shift = np.median((points.reference - points.placed)[:, members], 1)
        col, row = np.median(points.moving[:, members], 1)
        where = f"around column {col:.0f} and row {row:.0f}"
        return f"({shift[0]:+.1f}, {shift[1]:+.1f}) px on {part:.0%} of the evidence, {where}"

    is_masked = fit.options.moving_ground == "auto"
    choice = "--mask over the part that is not to be registered" if is_masked else "--stable over the still ground"
    status = np.where(points.moved & ~backers, Status.OUTLIER, points.status)
    return Refusal(
        f"two mappings fit, as with a seam or drifting cloud: a shift of {described(points.inliers, own_share)}, "
        f"and one of {described(backers, share)}; to choose, give {choice}",
        fragments=list(zip(*points.moving.tolist(), status, strict=True)),
    )
