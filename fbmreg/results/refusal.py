"""A refusal with its evidence, and the files that keep that."""

from collections.abc import Sequence
from pathlib import Path

from fbmreg.errors import InputError, Refusal, RegistrationError, Remedy
from fbmreg.evidence.decision import Cause
from fbmreg.io.outputs.atomic import begins_with, check_outputs, discard
from fbmreg.io.outputs.tables import read_csv, write_csv
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import write_stage
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.stages import RefusalRecord, RefusedInputs
from fbmreg.records.table import COLUMNS, Table
from fbmreg.records.text import printable
from fbmreg.results.registration import Registration

_MARK = '{\n  "stage": "refused"'
_POINTS_MARK = ",".join(COLUMNS)[:100]


class Refused(Refusal):
    """A refusal by the verdict.

    Attributes:
        cause: Which part of the verdict failed.
        attempts: Of the coarse stage: each source, and how its proposal ended.
        table: The best candidate's tie points, if the fine stage was reached.
        best: That candidate as a result, if it has a mapping.
    """

    def __init__(
        self,
        message: str,
        cause: Cause = Cause.CHANCE,
        *,
        remedies: Sequence[Remedy] = (),
        attempts: Sequence[tuple[str, str]] = (),
        table: Table | None = None,
        best: Registration | None = None,
    ) -> None:
        super().__init__(message, remedies=remedies)
        self.cause = cause
        self.attempts = attempts
        self.table = table or (best.table if best else None)
        self.best = best


def refusal_paths(solution: Path) -> tuple[Path, Path]:
    """The record and the tie points of a refused run, beside where its solution would have been."""
    prefix = "" if solution.stem == "solution" else f"{solution.stem}."
    return solution.with_name(f"{prefix}refused.json"), solution.with_name(f"{prefix}refused-points.csv")


def discard_refusal(solution: Path) -> None:
    """Remove what an earlier refused run left. Files of these names that are not ours stay."""
    record, points = refusal_paths(solution)
    if begins_with(record, _MARK):
        discard([points, record] if begins_with(points, _POINTS_MARK) else [record])


def require_not_superseded(solution: Path) -> None:
    """A script that missed a refusal must not go on with the solution of the run before it."""
    record = refusal_paths(solution)[0]
    if begins_with(record, _MARK):
        remedy = f"register again, or to use it all the same, delete {record.name} beside it"
        raise InputError(f"{solution}: is of an earlier run, and the latest one there was refused; {remedy}")


def refusal_record(error: RegistrationError, inputs: RefusedInputs | None) -> RefusalRecord:
    refused = error if isinstance(error, Refused) else None
    best = refused.best if refused else None
    return RefusalRecord(
        cause=refused.cause.name.lower() if refused else "other",
        message=printable(str(error)),
        best_header_error=best.header_error if best else None,
        best_mapping=MappingRecord.of(best.mapping, None) if best else None,
        best_accuracy=best.accuracy if best else None,
        attempts=list(refused.attempts) if refused else [],
        inputs=inputs,
    )


def write_refusal(solution: Path, record: RefusalRecord, table: Table | None, inputs: Sequence[PathLike]) -> None:
    """Keep a refusal's record and its tie points. No input, and no file that exists, is replaced."""
    record_path, points_path = paths = refusal_paths(solution)
    check_outputs(paths, inputs, overwrite=False)
    write_stage(record_path, record)
    if table:
        write_csv(points_path, table)


def read_refused_points(record_path: Path) -> Table | None:
    """The tie points that were kept beside a refusal's record, if any were."""
    path = record_path.with_name(f"{record_path.stem}-points.csv")
    return read_csv(path) if begins_with(path, _POINTS_MARK) else None
