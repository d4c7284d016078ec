"""The accuracy that a solution claims, from the parts of its error."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fbmreg.fitting.uncertainty import circular_error
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform, centres
from fbmreg.records.accuracy import Accuracy, ErrorMap
from fbmreg.records.base import rounded

LEAST_POSITIONS = 100  # of the overlap, for a mean to be taken over them

_MAP_NODES = 2500


@dataclass(frozen=True)
class ErrorBudget:
    """The fields of an `Accuracy` that were measured, before any rounding. The others follow from these.

    `variances` are those of the whole error at (2, n) positions over the overlap, in square reference pixels. `pixel_m`
    is the side of such a pixel in metres.
    """

    variances: np.ndarray
    pixel_m: float | None
    sampling_px: float
    structure_px: float
    bias_px: float
    shared_px: float
    moved_px: float
    residual_rms_px: float
    footprint_rms_px: float | None
    moving_share: float | None
    unchecked_share: float | None

    @property
    def still_rms_px(self) -> float:
        return math.hypot(self.sampling_px, self.structure_px, self.bias_px, self.shared_px)

    def accuracy(self) -> Accuracy:
        figures = {name: value for name, value in vars(self).items() if name in Accuracy.model_fields}
        figures["still_rms_px"] = self.still_rms_px
        sizes = {f"ce{percent}": circular_error(self.variances, percent / 100) for percent in (90, 95)}
        for name, size in (sizes | {"model_rms": math.hypot(self.still_rms_px, self.moved_px)}).items():
            figures |= {f"{name}_px": size, f"{name}_m": self.pixel_m and size * self.pixel_m}
        return Accuracy.model_validate({name: value and rounded(value) for name, value in figures.items()})


def with_bands(accuracy: Accuracy, errors: ErrorMap | None, bands_px: float) -> tuple[Accuracy, ErrorMap | None]:
    """The claim and its map for a band that lies on the matched one with this RMS error, in reference pixels."""
    pixel_m = accuracy.model_rms_m and accuracy.model_rms_m / accuracy.model_rms_px
    figures: dict[str, float | None] = {"bands_px": bands_px}
    # Each size is so many times the RMS of an error that is the same in all directions.
    for name, times in {"model_rms": 1, "ce90": math.sqrt(-math.log(0.1)), "ce95": math.sqrt(-math.log(0.05))}.items():
        size = math.hypot(getattr(accuracy, f"{name}_px"), times * bands_px)
        figures |= {f"{name}_px": size, f"{name}_m": pixel_m and size * pixel_m}
    figures["footprint_rms_px"] = accuracy.footprint_rms_px and math.hypot(accuracy.footprint_rms_px, bands_px)
    widened = accuracy.model_copy(update={name: value and rounded(value) for name, value in figures.items()})
    if errors is None:
        return widened, None
    rows = [[rounded(math.hypot(error, bands_px)) for error in row] for row in errors.rms_px]
    return widened, errors.model_copy(update={"rms_px": rows})


def error_map_of(variances: Transform, image: Box) -> ErrorMap:
    """From a function that gives the variances (2, n) at moving pixels (2, n)."""
    sides = np.array(image.shape[::-1])
    counts = np.clip(sides / math.sqrt(image.area / _MAP_NODES), 4, _MAP_NODES / 4).astype(int)
    nodes = np.array(np.meshgrid(*(np.linspace(0, side, count) for side, count in zip(sides, counts, strict=True))))
    errors = np.sqrt(variances(nodes.reshape(2, -1)).sum(0)).reshape(nodes.shape[1:])
    errors = np.nan_to_num(errors, nan=np.nanmax(errors))
    step = (sides / (counts - 1)).tolist()
    return ErrorMap(origin=(0, 0), step=step, rms_px=[[rounded(error) for error in row] for row in errors])


def with_field(errors: ErrorMap, squares: Flow, mapping: Mapping, image: Box, most_nodes: int) -> ErrorMap:
    """A finer map, in which each node has at least the largest error around it, as a margin may lie between two.

    Args:
        errors: Of the still ground.
        squares: With (rows, cols) values: further squared errors, in square reference pixels.
        mapping: From moving to reference pixels.
        image: The moving image's box.
        most_nodes: About how many the map may have.
    """
    spacing = squares.step[0] / mapping.pixel_size(image.middle)
    step = max(2 * spacing, math.sqrt(image.area / most_nodes))
    nodes = (centres(Box.of(tuple(math.ceil(side / step) + 1 for side in image.shape))) - 0.5) * step
    side = 2 * math.ceil(step / spacing / 2) + 1
    largest = replace(squares, values=cv2.dilate(squares.values.astype(np.float32), np.ones((side, side), np.uint8)))
    values = np.maximum(np.sqrt(largest(mapping.forward(nodes))), errors.at(nodes))
    finer = ErrorMap(origin=(0, 0), step=(step, step), rms_px=[[rounded(error) for error in row] for row in values])
    return finer.with_ground(errors.ground_at(nodes)) if errors.ground else finer
