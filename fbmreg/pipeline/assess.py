"""The claimed error of a fit: over the overlap, and as a map."""

from __future__ import annotations

import math

import numpy as np

from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.ground import Ground
from fbmreg.fitting.uncertainty import circular_error, rms
from fbmreg.geometry.coverage import valid_positions
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.records.accuracy import Accuracy, ErrorMap

_LEAST_POSITIONS = 100
_MAP_NODES = 2500


def assess(fit: MappingFit, moving: Image, reference: Grid) -> tuple[Accuracy, ErrorMap]:
    """The expected error of a fit over the overlap, and as a map over the moving image.

    Ground that was seen to lie apart from the mapping counts in both, unless the fit was of still ground only.

    Args:
        fit: The fitted mapping.
        moving: The moving image without its masks. Masked ground counts, as the mapping is applied there too.
        reference: The reference's grid, which bounds the overlap and gives the size of a pixel in metres.

    Returns:
        The figures and the map, as a solution stores them.
    """
    mapping, ground, counts_moved = fit.mapping, fit.ground, not fit.options.still_only
    shared = moving.box.under(reference.box, mapping.inverse)
    positions = valid_positions(moving, shared)
    footprint = positions if shared == moving.box else valid_positions(moving, moving.box)
    overlap = positions[:, reference.box.holds(mapping.forward(positions))]
    if overlap.shape[1] < _LEAST_POSITIONS:
        overlap = np.concatenate([overlap, fit.points.moving], 1)
    kinds, errors = ground.classify(overlap), fit.errors_at(overlap)
    # Ground that could not be checked is as likely to have moved as the ground that could.
    unseen = ground.moved_variances(overlap[:, kinds != Ground.UNCHECKED]).sum(1, keepdims=True) / max(
        np.sum(kinds != Ground.UNCHECKED), 1
    )
    moved = counts_moved * ground.moved_variances(overlap, unseen)

    def mapped_variances(at: np.ndarray) -> np.ndarray:
        return fit.errors_at(at).total * _concentration(fit, at) + counts_moved * ground.cautious_variances(at, unseen)

    pixel_m = reference.pixel_m(fit.points.reference[:, fit.points.inliers].mean(1))
    total = errors.total + moved
    sizes = {"model_rms": rms(total)} | {f"ce{n}": circular_error(total, n / 100) for n in (90, 95)}
    figures = {f"{name}_m": pixel_m and size * pixel_m for name, size in sizes.items()}
    sizes |= {name: rms(part) for name, part in vars(errors).items()}
    sizes |= {"moved": rms(moved), "still_rms": rms(errors.total), "residual_rms": fit.residual_rms_px}
    if footprint.size:
        sizes["footprint_rms"] = rms(
            fit.errors_at(footprint).total + counts_moved * ground.moved_variances(footprint, unseen)
        )
    figures |= {f"{name}_px": size for name, size in sizes.items()}
    figures |= {"moving_share": np.mean(kinds == Ground.MOVED), "unchecked_share": np.mean(kinds == Ground.UNCHECKED)}
    accuracy = Accuracy.model_validate({name: size and rounded(size) for name, size in figures.items()})
    return accuracy, error_map_of(mapped_variances, moving.box)


def _concentration(fit: MappingFit, positions: np.ndarray) -> np.ndarray | float:
    """The field's variance is that of the average position. In and beside a feature that stands out, it is larger."""
    if (field := fit.mapping.field) is None:
        return 1.0
    usual = field(fit.points.moving[:, fit.points.inliers])
    middle = np.median(usual, 1, keepdims=True)
    around = positions[:, None] + np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None] * min(field.step)
    squares = np.sum((field(around) - middle[..., None]) ** 2, 0).max(0)
    return np.maximum(squares / (np.sum((usual - middle) ** 2, 0).mean() + 1e-12), 1)


def error_map_of(variances: Transform, image: Box) -> ErrorMap:
    """From a function that gives the variances (2, n) at moving pixels (2, n)."""
    sides = np.array(image.shape[::-1])
    counts = np.clip(sides / math.sqrt(image.area / _MAP_NODES), 4, _MAP_NODES / 4).astype(int)
    nodes = np.array(np.meshgrid(*(np.linspace(0, side, count) for side, count in zip(sides, counts, strict=True))))
    errors = np.sqrt(variances(nodes.reshape(2, -1)).sum(0)).reshape(nodes.shape[1:])
    errors = np.nan_to_num(errors, nan=np.nanmax(errors))
    step = (sides / (counts - 1)).tolist()
    return ErrorMap(origin=(0, 0), step=step, rms_px=[[rounded(error) for error in row] for row in errors])


def rounded(value: float) -> float:
    return float(f"{value:.3g}")
