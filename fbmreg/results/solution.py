"""Stored results made ready for use: `Solution` maps coordinates, and reads its DEM when it needs it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fbmreg.errors import InputError
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Transform
from fbmreg.io.outputs.tables import write_tables
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import AnyRecord, AnyStage, file_records, locations_of, read_stage, write_stage
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.stages import SolutionRecord, Stage
from fbmreg.redaction import is_redacted, redacted, without_query
from fbmreg.results.conversion import mapping_of, to_record
from fbmreg.results.registration import Registration
from fbmreg.scenes.provenance import with_moved_dem

Addresses: TypeAlias = str | Sequence[str] | None
Paths: TypeAlias = PathLike | Sequence[PathLike] | None


def stage_of(
    stage: PathLike | AnyStage, kind: type[AnyStage], address: Addresses = None, dem: Paths = None
) -> tuple[AnyStage, Path]:
    """The record, with any addresses or DEM that were given again, and the path that its inputs are sought from."""
    if isinstance(stage, kind):
        record, path = stage, IN_MEMORY
    elif isinstance(stage, Stage):
        raise InputError(f"a {stage.stage} record was given; give a {kind.model_fields['stage'].default} one")
    else:
        record, path = read_stage(Path(stage), kind), Path(stage)
    return with_moved_dem(with_addresses(record, address, path), path, dem), path


def with_addresses(stage: AnyRecord, address: Addresses, stage_path: Path) -> AnyRecord:
    """Each takes the place of the stored address that differs from it only in its secrets."""
    if not address:
        return stage
    content = stage.model_dump()
    for given in [address] if isinstance(address, str) else address:
        records = list(file_records(content))
        same = [each for each in records if redacted(each["path"]) == redacted(given)]
        if not (same := same or [each for each in records if without_query(each["path"]) == without_query(given)]):
            raise InputError(
                f"{given}: is none of the inputs in {stage_path}; give --address one of those, signed anew"
            )
        # Of two that differ only in what was not stored, the reference comes first.
        for record in [each for each in same if is_redacted(each["path"])][:1] or same:
            record["path"] = given
    return type(stage).model_validate(content)


IN_MEMORY = Path("the given record")  # stands for a stage file in messages


class Solution(SolutionRecord):
    """A registration: the mapping from moving to reference pixels, how accurate it is, and every tie point.

    `register` and `fine` return one, and `read_solution` opens one. Its fields are those of `solution.json`.

    Attributes:
        accuracy (Accuracy): The expected error. `accuracy.model_rms_px` is the figure to quote.
        warnings (list[str]): What a person should know before relying on the result.
        notices (list[NoticeRecord]): The same warnings, each with a code that scripts can test.
        header_error (HeaderError): What the moving image's header was wrong by.
        mapping (MappingRecord): The mapping's coefficients. `to_reference` and `to_moving` evaluate it.
        fit (Fit): The model that was chosen, and what it rests on.
        error_map (ErrorMap | None): The expected error over the moving image.
        tiepoints (list[TiePoint]): One row for each fragment that was tried.
        reference (Input): The reference's file, band and grid.
        moving (Input): The same for the moving image.
        settings (Settings): Everything that decided the result.
        network (NetworkRecord | None): With `batch(joint=True)`, the scene's links.
        check_points (CheckPoints | None): The errors at the user's own points, if any were given.
        band_check (BandCheck | None): How the moving image's bands lie on each other.
        coarse (CoarseCheck): How the moving image was first found.
    """

    def to_reference(
        self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False, band: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where positions in the moving image lie in the reference. A mapping with relief reads its DEM once.

        Args:
            x: Columns, with 0 at the first pixel's outer edge: a number or an array.
            y: Rows, in a shape that broadcasts with `x`.
            on_map: Take coordinates in the moving image's CRS, as its header has them, and give the true ones in
                the reference's CRS.
            band: The moving raster's band, from 1. By default the one that was matched.

        Returns:
            The reference's columns and rows, or its x and y, as two arrays of that shape.

        Raises:
            InputError: The coordinates are not numbers, an image lacks the georeferencing for `on_map`, there is no
                such band, or the DEM is gone or has changed.
        """
        return _carried(x, y, self._mapping_of(band).forward, (self.moving, self.reference) if on_map else None)

    def to_moving(
        self, x: ArrayLike, y: ArrayLike, *, on_map: bool = False, band: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where positions in the reference lie in the moving image: the inverse of `to_reference`.

        Args:
            x: The reference's columns: a number or an array.
            y: Its rows, in a shape that broadcasts with `x`.
            on_map: Take coordinates in the reference's CRS, and give those that the moving image's header has.
            band: The moving raster's band, from 1. By default the one that was matched.

        Returns:
            Two arrays of that shape. They are NaN where the mapping has no inverse, far outside the images.

        Raises:
            InputError: As for `to_reference`.
        """
        return _carried(x, y, self._mapping_of(band).inverse, (self.reference, self.moving) if on_map else None)

    def _mapping_of(self, band: int | None) -> Mapping:
        """Where no band lies apart, one mapping serves them all."""
        if band is None or not (bands := self.mapping.bands):
            return self._full_mapping
        if band not in range(1, len(bands) + 1):
            raise InputError(f"there is no band {band!r}; give one from 1 to {len(bands)}")
        return replace(self._full_mapping, offset=bands[int(band) - 1].build())

    @cached_property
    def _full_mapping(self) -> Mapping:
        return mapping_of(self, IN_MEMORY)


def _carried(
    x: ArrayLike, y: ArrayLike, transform: Transform, maps: tuple[Input, Input] | None
) -> tuple[np.ndarray, np.ndarray]:
    try:
        coordinates = np.array(np.broadcast_arrays(x, y), float)
    except (TypeError, ValueError):
        raise InputError("x and y must be numbers, or arrays of numbers of one shape") from None
    if unplaced := [each.path for each in maps or () if not each.grid.is_placed]:
        raise InputError(f"{unplaced[0]}: has no georeferencing; use pixel coordinates")
    points = coordinates.reshape(2, -1)
    if points.size:
        points = maps[1].grid.on_map(transform(maps[0].grid.from_map(points))) if maps else transform(points)
    first, second = points.reshape(coordinates.shape)
    return first, second


def write_solution(path: Path, registration: Registration) -> Solution:
    """The tie-point tables, and then the solution, which marks a finished run."""
    table = registration.table
    write_tables(path, table, registration.reference.grid, registration.mapping.forward(table.moving))
    solution = to_record(registration, Solution)
    write_stage(path, solution)
    return solution


def read_solution(path: PathLike, *, address: Addresses = None, dem: Paths = None) -> Solution:
    """Open a `solution.json` of this or any earlier release. The paths of its inputs are where they lie now.

    Args:
        path: The file that `fine` or `register` wrote.
        address: The signed address of an input, or a list of them. A file stores addresses without their secrets.
        dem: The DEM's files or folder, if they have moved since the solution was made.

    Returns:
        The solution, as they returned it.

    Raises:
        InputError: It is no solution, is damaged, or was written by a later release.
    """
    solution = stage_of(path, Solution, address, dem)[0]
    content = solution.model_dump(exclude={"tiepoints"})
    for record in file_records(content):
        locations = locations_of(FileRecord.model_validate(record), Path(path))
        record |= {"path": next(iter(locations), record["path"]), "relative_path": None}
    return Solution.model_validate(content | {"tiepoints": solution.tiepoints})
