"""What a solution says of its own accuracy, and whether that is good enough."""

from __future__ import annotations

import math

import numpy as np

from fbmreg.errors import RegistrationError
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import circular_error, rms
from fbmreg.geometry.coverage import valid_positions
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.records.accuracy import Accuracy, ErrorMap
from fbmreg.scenes.solutions import Solution

_LEAST_POSITIONS = 100
_MAP_NODES = 2500
# In pixels of the coarser image.
_MOST_ERROR_PX = 0.5  # the true error can be twice the claim, and must stay under a pixel
_NOTABLE_STRUCTURE_PX = 0.05
_NOTABLE_FOOTPRINT_PX = 0.3


def assess(fit: MappingFit, moving: Image, reference: Grid) -> tuple[Accuracy, ErrorMap]:
    """The expected error of a fit over the overlap, and as a map over the moving image.

    Args:
        fit: The fitted mapping.
        moving: The moving image without its masks. Masked ground counts, as the mapping is applied there too.
        reference: The reference's grid, which bounds the overlap and gives the size of a pixel in metres.

    Returns:
        The figures and the map, as a solution stores them.
    """
    mapping = fit.mapping
    shared = moving.box.under(reference.box, mapping.inverse)
    positions = valid_positions(moving, shared)
    footprint = positions if shared == moving.box else valid_positions(moving, moving.box)
    overlap = positions[:, reference.box.holds(mapping.forward(positions))]
    if overlap.shape[1] < _LEAST_POSITIONS:
        overlap = np.concatenate([overlap, fit.points.moving], 1)
    errors = fit.errors_at(overlap)
    pixel_m = reference.pixel_m(fit.points.reference[:, fit.points.inliers].mean(1))
    sizes = {"model_rms": rms(errors.total)} | {f"ce{n}": circular_error(errors.total, n / 100) for n in (90, 95)}
    figures = {f"{name}_m": pixel_m and size * pixel_m for name, size in sizes.items()}
    sizes |= {name: rms(part) for name, part in vars(errors).items()} | {"residual_rms": fit.residual_rms_px}
    figures |= {f"{name}_px": size for name, size in sizes.items()}
    figures["footprint_rms_px"] = rms(fit.errors_at(footprint).total) if footprint.size else None
    accuracy = Accuracy.model_validate({name: size and rounded(size) for name, size in figures.items()})
    return accuracy, _error_map(fit, moving.box)


def _error_map(fit: MappingFit, image: Box) -> ErrorMap:
    sides = np.array(image.shape[::-1])
    counts = np.clip(sides / math.sqrt(image.area / _MAP_NODES), 4, _MAP_NODES / 4).astype(int)
    nodes = np.array(np.meshgrid(*(np.linspace(0, side, count) for side, count in zip(sides, counts, strict=True))))
    errors = np.sqrt(fit.errors_at(nodes.reshape(2, -1)).total.sum(0)).reshape(nodes.shape[1:])
    errors = np.nan_to_num(errors, nan=np.nanmax(errors))
    step = (sides / (counts - 1)).tolist()
    return ErrorMap(origin=(0, 0), step=step, rms_px=[[rounded(error) for error in row] for row in errors])


def warnings_about(accuracy: Accuracy, fit: MappingFit) -> list[str]:
    warnings, pixel_px, model = [], fit.options.pixel_px, fit.choice.name
    if accuracy.structure_px > _NOTABLE_STRUCTURE_PX * pixel_px:
        causes = "a wrong DEM or look angle" if fit.mapping.relief else "relief without --dem"
        remedy = "" if fit.options.model in ("auto", "local") else ", and --model auto may remove it"
        warnings.append(
            f"neighbouring tie points show {accuracy.structure_px:.2f} px of displacement that the {model} model does "
            f"not follow ({causes}, jitter, or shadows); the claimed error includes it{remedy}"
        )
    if (accuracy.footprint_rms_px or 0) > max(_NOTABLE_FOOTPRINT_PX * pixel_px, 2 * accuracy.model_rms_px):
        warnings.append(
            f"the moving image reaches beyond the reference; over all of it, the expected error is "
            f"{accuracy.footprint_rms_px:.2f} px"
        )
    if fit.options.model == "local" and model != "local":
        warnings.append(f"there are too few tie points for a local field, so the {model} model was fitted")
    return warnings


def require_accuracy(solution: Solution, mapping: Mapping) -> None:
    """Raise `RegistrationError` if the expected error is over `max_error`, or over half a pixel without one."""
    claimed, asked = solution.accuracy.model_rms_px, solution.settings.max_error
    limit = asked or _MOST_ERROR_PX * max(mapping.pixel_size(solution.moving.grid.box.middle), 1)
    if claimed > limit:
        accuracy, fit = solution.accuracy, solution.fit
        if accuracy.structure_px > accuracy.sampling_px:
            cause, remedy = f"the {fit.model} model does not follow the tie points", "try --dem or --model auto"
        else:
            cause, remedy = (
                f"it rests on {fit.inliers} of {fit.fragments} fragments",
                "try a clearer scene or other bands",
            )
        over = f"--max-error {limit:g}" if asked else f"the default limit of {limit:.3g} px"
        raise RegistrationError(
            f"the expected error of {claimed:.3g} px is over {over}, as {cause}; {remedy}, or raise --max-error"
        )


def rounded(value: float) -> float:
    return float(f"{value:.3g}")
