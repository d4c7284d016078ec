"""Stored results made ready for use: `Solution` maps coordinates, and reads its DEM when it needs it."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fbmreg.errors import InputError
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Transform
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import AnyStage, file_records, places_of, read_stage
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.stages import SolutionRecord, Stage
from fbmreg.scenes.terrain import load_mapping


def stage_of(given: PathLike | AnyStage, kind: type[AnyStage]) -> tuple[AnyStage, Path]:
    """The record, and the path that its inputs are sought from."""
    if isinstance(given, kind):
        return given, IN_MEMORY
    if isinstance(given, Stage):
        raise InputError(f"a {given.stage} record was given; give a {kind.model_fields['stage'].default} one")
    return read_stage(Path(given), kind), Path(given)


IN_MEMORY = Path("the given record")  # stands for a stage file in messages


class Solution(SolutionRecord):
    """x"""

    def to_reference(self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Where places in the moving image lie in the reference. A mapping with relief reads its DEM once.

        Args:
            x, y: Columns and rows, with (0, 0) at the first pixel's outer corner: numbers, or arrays of one shape.
            on_map: Take coordinates in the moving image's CRS, as its header has them, and give the true ones in
                the reference's CRS.
        """
        return _carried(x, y, self._full_mapping.forward, (self.moving, self.reference) if on_map else None)

    def to_moving(self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_reference`. NaN where there is none, far outside the images."""
        return _carried(x, y, self._full_mapping.inverse, (self.reference, self.moving) if on_map else None)

    @cached_property
    def _full_mapping(self) -> Mapping:
        return load_mapping(self, IN_MEMORY)


def _carried(
    x: ArrayLike, y: ArrayLike, transform: Transform, maps: tuple[Input, Input] | None
) -> tuple[np.ndarray, np.ndarray]:
    try:
        given = np.array(np.broadcast_arrays(x, y), float)
    except (TypeError, ValueError):
        raise InputError("x and y must be numbers, or arrays of numbers of one shape") from None
    if unplaced := [each.path for each in maps or () if not each.grid.is_placed]:
        raise InputError(f"{unplaced[0]}: has no georeferencing; use pixel coordinates")
    points = given.reshape(2, -1)
    if points.size:
        points = maps[1].grid.to_map()(transform(maps[0].grid.from_map(points))) if maps else transform(points)
    first, second = points.reshape(given.shape)
    return first, second


def read_solution(path: PathLike) -> Solution:
    """Open a `solution.json` of this or any earlier release. The paths of its inputs are where they lie now.

    Raises:
        InputError: It is no solution, is damaged, or was written by a later release.
    """
    solution = read_stage(Path(path), Solution)
    content = solution.model_dump(exclude={"tiepoints"})
    for record in file_records(content):
        places = places_of(FileRecord.model_validate(record), Path(path))
        record |= {"path": next(iter(places), record["path"]), "relative_path": None}
    return Solution.model_validate(content | {"tiepoints": solution.tiepoints})
