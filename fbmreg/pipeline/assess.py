"""The claimed error of a fit: over the overlap, and as a map."""

import numpy as np

from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.ground import Ground
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.coverage import valid_positions
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import Image
from fbmreg.records.accuracy import ErrorMap
from fbmreg.results.budget import LEAST_POSITIONS, ErrorBudget, error_map_of


def assess(fit: MappingFit, moving: Image, reference: Grid) -> tuple[ErrorBudget, ErrorMap]:
    """The expected error of a fit over the overlap, and as a map over the moving image.

    Ground that was seen to lie apart from the mapping counts in both, if `moving_ground` is "auto".

    Args:
        fit: The fitted mapping.
        moving: The moving image without its masks. Masked ground counts, as the mapping is applied there too.
        reference: The reference's grid, which bounds the overlap and gives the size of a pixel in metres.

    Returns:
        The parts of the error, and the map.
    """
    mapping = fit.mapping
    ground = fit.ground
    weight = fit.options.moving_ground == "auto"  # of the ground that lies apart
    shared = moving.box.under(reference.box, mapping.inverse)
    positions = valid_positions(moving, shared)
    footprint = positions if shared == moving.box else valid_positions(moving, moving.box)
    overlap = positions[:, reference.box.holds(mapping.forward(positions))]
    if overlap.shape[1] < LEAST_POSITIONS:
        overlap = np.concatenate([overlap, fit.points.moving], 1)
    kinds = ground.classify(overlap)
    errors = fit.errors_at(overlap)
    # Ground that could not be checked is as likely to have moved as the ground that could.
    checked = overlap[:, kinds != Ground.UNCHECKED]
    unseen = ground.moved_variances(checked).sum(1, keepdims=True) / max(checked.shape[1], 1)
    moved = weight * ground.moved_variances(overlap, unseen)

    def mapped_variances(at: np.ndarray) -> np.ndarray:
        return fit.errors_at(at).total * _concentration(fit, at) + weight * ground.cautious_variances(at, unseen)

    def footprint_rms_px() -> float:
        return rms(fit.errors_at(footprint).total + weight * ground.moved_variances(footprint, unseen))

    budget = ErrorBudget(
        variances=errors.total + moved,
        pixel_m=reference.pixel_m(fit.points.reference[:, fit.points.inliers].mean(1)),
        sampling_px=rms(errors.sampling),
        structure_px=rms(errors.structure),
        bias_px=rms(errors.bias),
        shared_px=rms(errors.shared),
        moved_px=rms(moved),
        residual_rms_px=fit.residual_rms_px,
        footprint_rms_px=footprint_rms_px() if footprint.size else None,
        moving_share=np.mean(kinds == Ground.MOVED),
        unchecked_share=np.mean(kinds == Ground.UNCHECKED),
    )
    return budget, error_map_of(mapped_variances, moving.box)


def _concentration(fit: MappingFit, positions: np.ndarray) -> np.ndarray | float:
    """The field's variance is that of the average position. In and beside a feature that stands out, it is larger."""
    if (field := fit.mapping.field) is None:
        return 1.0
    usual = field(fit.points.moving[:, fit.points.inliers])
    middle = np.median(usual, 1, keepdims=True)
    around = positions[:, None] + np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None] * min(field.step)
    squares = np.sum((field(around) - middle[..., None]) ** 2, 0).max(0)
    return np.maximum(squares / (np.sum((usual - middle) ** 2, 0).mean() + 1e-12), 1)
