"""Reading and writing `coarse.json`, `solution.json` and the other records that name their inputs."""

import json
import os
import re
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_SIDE, MOST_STAGE_BYTES, require_size
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.paths import on_disk, relative_to, rewritten, starting_from
from fbmreg.io.text import read_bytes
from fbmreg.records.base import Record
from fbmreg.records.inputs import FileRecord
from fbmreg.records.stages import FORMAT_VERSION, LATEST_FORMAT_VERSION, SolutionRecord, Stage
from fbmreg.records.table import Table, json_form
from fbmreg.records.text import is_utf8
from fbmreg.tiepoints import Status

AnyStage = TypeVar("AnyStage", bound=Stage)
AnyRecord = TypeVar("AnyRecord", bound=Record)

_MEASURES = attrgetter("ref_col", "ref_row", "std_col", "std_row", "residual_col", "residual_row")
_WRITERS = {"coarse": "fbmreg coarse", "solution": "fbmreg fine"}


def write_stage(path: Path, stage: Record) -> None:
    content = json.loads(stage.model_dump_json(exclude={"tiepoints"}))
    _add_relative_paths(content, path.resolve().parent)
    # Each list of numbers on one line: a field has a great many.
    text = json.dumps(content, indent=2)
    text = re.sub(r"\[\n([-+.,\de\s]+)\]", lambda found: f"[{' '.join(found[1].split())}]", text)
    table = Table.of_rows(stage.tiepoints) if isinstance(stage, SolutionRecord) else None
    write_text(path, _with_rows(text, table) if table else text + "\n")


def _with_rows(text: str, table: Table) -> Iterator[str]:
    """One to a line, after all that a person would read."""
    yield f'{text[:-2]},\n  "tiepoints": [\n'
    for number, lines in enumerate(table.lines("    " + json_form(""), "null")):
        yield ",\n" * bool(number) + ",\n".join(lines)
    yield "\n  ]\n}\n"


def stage_name(path: Path, remedy: str) -> str:
    """What a file of ours says that it is, such as "coarse" or "refused"."""
    return _content(path, remedy)["stage"]


def _content(path: Path, remedy: str) -> dict[str, Any]:
    raw = read_bytes(path, MOST_STAGE_BYTES)
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); {remedy}") from None
    stated = content if isinstance(content, dict) else {}
    version = stated.get("format_version", FORMAT_VERSION if stated.get("stage") == "refused" else None)
    if not isinstance(version, int) or not isinstance(stated.get("stage"), str):
        raise InputError(f"{path}: not a file of fbmreg's; {remedy}")
    if version > LATEST_FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, newer than {LATEST_FORMAT_VERSION}; upgrade fbmreg")
    return stated


def read_record(path: Path, kind: type[AnyRecord], remedy: str) -> AnyRecord:
    wanted, content = kind.model_fields["stage"].default, _content(path, remedy)
    if content["stage"] == "refused" != wanted:
        raise InputError(f"{path}: is the record of a run that was refused, and holds no result; {remedy}")
    if content["stage"] != wanted:
        raise InputError(f"{path}: is not a {wanted} file; {remedy}")
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        problem = error.errors()[0]
        field = ".".join(map(str, problem["loc"]))
        raise InputError(f"{path}: is damaged ({field}: {problem['msg']}); {remedy}") from None


def read_stage(path: Path, kind: type[AnyStage]) -> AnyStage:
    remedy = f"give the file that `{_WRITERS[kind.model_fields['stage'].default]}` wrote"
    stage = read_record(path, kind, remedy)
    for box in (stage.reference.box, stage.moving.grid.box):
        require_size(f"{path}: names an image of", *box.shape[::-1], 1, remedy)
    if fault := stage.reference.grid.fault() or stage.moving.grid.fault() or _fault(stage):
        raise InputError(f"{path}: is damaged ({fault}); {remedy}")
    return stage


def _fault(stage: Stage) -> str | None:
    """What no run could have written, though each field is sound by itself."""
    mapping = stage.mapping.without_relief().level
    moving = stage.moving.grid.box
    with np.errstate(all="ignore"):
        if not 1 / MOST_SIDE < mapping.pixel_size(moving.middle) < MOST_SIDE:
            return "its mapping makes a pixel too large or too small"
        if not stage.reference.grid.box.grown(MOST_SIDE).under(moving, mapping.forward).area:
            return "its mapping is too large, or leads far from the reference"
    if isinstance(stage, SolutionRecord):
        inliers = [point for point in stage.tiepoints if point.status == Status.INLIER]
        if not inliers or any(None in _MEASURES(point) for point in inliers):
            return "its inliers are missing, or lack their measurements"
    words = stage.model_dump(exclude={"tiepoints": True, "error_map": True, "mapping": {"flow"}})
    if not is_utf8(json.dumps(words, ensure_ascii=False, default=str)):
        return "it holds text that is not Unicode"
    return None


def locations_of(record: FileRecord, stage_path: Path) -> list[str]:
    """Where an input may be now: beside the stage file as before, or where it was."""
    if record.relative_path is None:
        return [record.path]
    moved = rewritten(starting_from(stage_path.resolve().parent, record.relative_path), os.path.normpath)
    return [each for each in dict.fromkeys([moved, record.path]) if on_disk(each)]


def _add_relative_paths(content: object, folder: Path) -> None:
    for record in file_records(content):
        record["relative_path"] = relative_to(folder, record["path"]) or record["relative_path"]


def file_records(content: object) -> Iterator[dict[str, Any]]:
    if isinstance(content, dict) and "relative_path" in content:
        yield content
    is_list = isinstance(content, list) and bool(content) and isinstance(content[0], dict)
    for part in content.values() if isinstance(content, dict) else content if is_list else ():  # type: ignore[attr-defined]
        yield from file_records(part)
