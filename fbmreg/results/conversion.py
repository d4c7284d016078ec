"""From a registration to the record of a stage file, and back."""

from pathlib import Path
from typing import Any, overload

import numpy as np

from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.stage_files import AnyStage
from fbmreg.notices import Notice
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.stages import CoarseResult, SolutionRecord, Stage
from fbmreg.records.table import Table
from fbmreg.results.registration import CoarseRegistration, Registration
from fbmreg.scenes.terrain import stored_relief

# The fields that are the same in both.
_OF_ANY_STAGE = ("reference", "moving", "settings", "coarse", "fbmreg_version")
_OF_A_SOLUTION = ("accuracy", "error_map", "fit", "network", "check_points", "band_check")


def to_record(found: CoarseRegistration, kind: type[AnyStage]) -> AnyStage:
    content = _fields(found, _OF_ANY_STAGE)
    bands = None
    if isinstance(found, Registration):
        content |= _fields(found, _OF_A_SOLUTION) | {"tiepoints": found.table.rows()}
        bands = found.bands
    else:
        content["alternatives"] = [
            {"method": name, "move": move.as_affine().tolist()} for name, move in found.alternatives
        ]
    content["mapping"] = MappingRecord.of(found.mapping, bands)
    content["format_version"] = content["mapping"].least_format_version
    content["header_error"] = found.header_error
    content["warnings"] = [notice.text for notice in found.notices]
    content["notices"] = [notice._asdict() for notice in found.notices]
    return kind.model_validate(content)


@overload
def from_record(stage: SolutionRecord, stage_path: Path, with_heights: bool = True) -> Registration: ...
@overload
def from_record(stage: CoarseResult, stage_path: Path, with_heights: bool = True) -> CoarseRegistration: ...
def from_record(stage: Stage, stage_path: Path, with_heights: bool = True) -> CoarseRegistration:
    """The inverse of `to_record`. Any DEM is sought from `stage_path`; without its heights, all ground is at zero."""
    content = _fields(stage, _OF_ANY_STAGE)
    content["mapping"] = mapping_of(stage, stage_path, with_heights)
    content["notices"] = tuple(Notice(each.code, each.text) for each in stage.notices)
    if isinstance(stage, CoarseResult):
        moves = tuple((each.method, Polynomial.affine(np.array(each.move))) for each in stage.alternatives)
        return CoarseRegistration(**content, alternatives=moves)
    assert isinstance(stage, SolutionRecord)
    content |= _fields(stage, _OF_A_SOLUTION)
    return Registration(**content, table=Table.of_rows(stage.tiepoints), bands=stage.mapping.bands)


def mapping_of(stage: Stage, stage_path: Path, with_heights: bool = True) -> Mapping:
    return stage.mapping.build(stored_relief(stage, stage_path, with_heights))


def _fields(source: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}
