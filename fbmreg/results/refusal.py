"""A refusal with its evidence, and the files that keep that."""

from collections.abc import Sequence
from pathlib import Path

from fbmreg.errors import InputError, Refusal, RegistrationError, Remedy
from fbmreg.evidence.decision import Cause
from fbmreg.io.outputs.atomic import begins_with, check_outputs, discard, write_text
from fbmreg.io.outputs.tables import write_csv
from fbmreg.io.paths import PathLike
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.stages import RefusalRecord
from fbmreg.records.table import COLUMNS, Table
from fbmreg.records.text import printable
from fbmreg.results.registration import Registration

_MARK = '{\n  "stage": "refused"'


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
        discard([points, record] if begins_with(points, ",".join(COLUMNS)[:100]) else [record])


def require_not_superseded(solution: Path) -> None:
    """A script that missed a refusal must not go on with the solution of the run before it."""
    record = refusal_paths(solution)[0]
    if begins_with(record, _MARK):
        remedy = f"register again, or to use it all the same, delete {record.name} beside it"
        raise InputError(f"{solution}: is of an earlier run, and the latest one there was refused; {remedy}")


def write_refusal(solution: Path, error: RegistrationError, inputs: Sequence[PathLike]) -> None:
    """Keep a refusal's cause, its best attempt and its tie points. No input, and no file that exists, is replaced."""
    record_path, points_path = paths = refusal_paths(solution)
    check_outputs(paths, inputs, overwrite=False)
    refused = error if isinstance(error, Refused) else None
    best = refused.best if refused else None
    record = RefusalRecord(
        cause=refused.cause.name.lower() if refused else "other",
        message=printable(str(error)),
        best_header_error=best.header_error if best else None,
        best_mapping=MappingRecord.of(best.mapping, None) if best else None,
        best_accuracy=best.accuracy if best else None,
    )
    write_text(record_path, record.model_dump_json(indent=2) + "\n")
    if refused and refused.table:
        write_csv(points_path, refused.table)
