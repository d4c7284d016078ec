"""The datum of a measured field: the rigid ground in it that is most likely to be still."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from fbmreg.evidence.decision import WRONG_LAYER
from fbmreg.evidence.layers import FRINGE, LEAST_TOLERANCE_PX
from fbmreg.evidence.regions import AROUND
from fbmreg.evidence.still_ground import Layer
from fbmreg.fitting.header_prior import shear_px
from fbmreg.fitting.models import Model, System
from fbmreg.fitting.ransac import ransac
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial
from fbmreg.tiepoints import TiePoints

FITTED = 2  # in tolerances: ground this near to the still layer is fitted with it, and its scatter is in the claim
_LAYERS = 3  # of each kind that are looked for


@dataclass(frozen=True)
class Datum:
    """The layer that is taken as still. Lengths are in reference pixels.

    Attributes:
        layer: It.
        tolerance_px: How far ground may lie from its mapping and belong to it.
        largest: The largest of the layers that lie apart from it, if there is one.
        rival: The likeliest of those, if it may as well be the still ground.
        doubt_px: The RMS error that comes from not knowing which of the two is.
    """

    layer: Layer
    tolerance_px: float
    largest: Layer | None = None
    rival: Layer | None = None
    doubt_px: float = 0.0


def choose_datum(
    points: TiePoints,
    start: Mapping,
    pixel_px: float,
    is_placed: bool,
    rng: np.random.Generator,
    plausibility: Callable[[Mapping], float] = lambda _: 1.0,
) -> Datum:
    """Find the rigid layers of a field, and weigh them.

    Args:
        points: Evenly spread nodes of the field, at least three, with the covariance of each.
        start: The mapping that the field was measured from, which may follow ice.
        pixel_px: The side of the coarser image's pixel.
        is_placed: Whether both images have headers.
        rng: Draws RANSAC's samples.
        plausibility: A further factor on the odds of the layer that has a mapping.
    """
    errors = np.sqrt(points.variances.sum(0))
    tolerance = max(2 * float(np.median(errors)), LEAST_TOLERANCE_PX * pixel_px)
    placed = start.sides(points.moving, points.reference)[0]
    # A soft image has headers as good as a sharp one, so they are judged in the files' own pixels.
    stored_px = max(start.pixel_size(points.moving.mean(1)), 1)

    def layer(mapping: Mapping) -> Layer | None:
        misses = np.hypot(*(points.reference - mapping.forward(points.moving)))
        # A shear margin passes through every displacement on its way, and so through the headers' too.
        if (members := (misses < tolerance) & (errors < 2 * tolerance)).sum() < min(AROUND, len(points) / 2):
            return None
        corrected = mapping.correction(placed)
        return Layer(
            mapping,
            points[members],
            share=members.mean(),
            fringe=np.mean(~members & (misses < FRINGE * tolerance)),
            header_px=rms((corrected - placed) ** 2) / stored_px if is_placed else None,
            extent=_extent(points.reference[:, members]) / _extent(points.reference),
            shear_px=shear_px(placed, corrected) / pixel_px if is_placed else 0.0,
            plausibility=plausibility(mapping),
        )

    header = start.uncorrected
    bases = [header, start] if is_placed else [start]
    mappings = [each for base in bases for each in _shifted(base, points, tolerance)]
    layers = [each for each in map(layer, [*mappings, *_tilted(header, points, tolerance, rng)]) if each]
    if not layers:
        return Datum(Layer(start, points, 0.0, 1.0, None), tolerance)
    best = max(layers, key=lambda each: each.odds(_apart(each, layers, tolerance)[:1]))
    if not (others := _apart(best, layers, tolerance)):
        return Datum(best, tolerance)
    rival = max(others, key=lambda each: each.odds([best]))
    chance = 1 / (1 + best.odds([rival]) / (rival.odds([best]) + 1e-300))
    if chance < WRONG_LAYER:
        return Datum(best, tolerance, others[0])
    return Datum(best, tolerance, others[0], rival, math.sqrt(chance) * rival.distance_to(best.mapping))


def _apart(layer: Layer, layers: list[Layer], tolerance: float) -> list[Layer]:
    """The layers that lie beyond the ground which is fitted together with this one; the largest first."""
    gaps = (min(each.distance_to(layer.mapping), layer.distance_to(each.mapping)) for each in layers)
    others = (each for each, gap in zip(layers, gaps, strict=True) if gap > FITTED * tolerance)
    return sorted(others, key=lambda each: -each.share)


def _shifted(base: Mapping, points: TiePoints, tolerance: float) -> Iterator[Mapping]:
    """The mapping moved by each of the commonest displacements from it, and by the commonest of the small ones."""
    shifts = (points.reference - base.forward(points.moving)).T
    cells, counts = np.unique(np.round(shifts / tolerance), axis=0, return_counts=True)
    tree, peaks = cKDTree(shifts), []
    for _ in range(_LAYERS):
        peaks.append(cells[counts.argmax()])
        counts = counts * (np.hypot(*(cells - peaks[-1]).T) > FRINGE / 2)
    peaks.append(cells[np.argmax(counts / (1 + np.sum((cells * tolerance) ** 2, 1)) ** 2)])
    for shift in np.unique(peaks, axis=0) * tolerance:
        for _ in range(FRINGE):  # up the slope of their density
            shift = shifts[near].mean(0) if (near := tree.query_ball_point(shift, tolerance)) else shift
        yield base.followed_by(Polynomial.affine(np.column_stack([np.eye(2), shift])))


def _tilted(base: Mapping, points: TiePoints, tolerance: float, rng: np.random.Generator) -> Iterator[Mapping]:
    """The affines that fit the most ground, each of what the earlier ones left."""
    source, target = base.sides(points.moving, points.reference)
    model, left = Model("affine", Box.around(source)), np.ones(len(points), bool)
    for _ in range(_LAYERS):
        if left.sum() < AROUND:
            return
        unit = np.broadcast_to(np.eye(2), (left.sum(), 2, 2))
        system = System.of(model, source[:, left], target[:, left], unit)
        parameters = ransac(system, tolerance**2, rng)[0]
        yield base.corrected(model.correction(parameters))
        left[left] = system.distances(parameters) > (2 * tolerance) ** 2


def _extent(positions: np.ndarray) -> float:
    """In proportion to the area that they span, whether they fill it or lie round it."""
    return math.sqrt(np.linalg.det(np.cov(positions) + np.eye(2)))
