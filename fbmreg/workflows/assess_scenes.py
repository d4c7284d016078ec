"""One open product, assessed into the files of its folder."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from fbmreg._runtime.workers import Workers
from fbmreg.geolocation.assess_pair import Assessed, assess_pair
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.outputs.tables import as_cells, map_columns
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import write_stage
from fbmreg.records.assessment import Asked, Assessment
from fbmreg.records.settings import Settings
from fbmreg.reporting.assessment_page import render_assessment
from fbmreg.scenes.scene import Scenes
from fbmreg.workflows.refusals import keeping_refusal
from fbmreg.workflows.storing import check_results, storing


def assess_scenes(
    scenes: Scenes,
    settings: Settings,
    asked: Asked,
    folder: Path,
    others: Sequence[PathLike],
    overwrite: bool,
    workers: Workers,
    before_record: Callable[[], None] = lambda: None,
) -> Assessment:
    """`others` are further inputs, which no output may replace. `before_record` may write or refuse one more."""
    path, table, page = outputs = output_paths(folder)
    check_results(outputs, scenes.inputs(settings, *others), overwrite)
    with keeping_refusal(path, page, scenes, settings):
        found = assess_pair(scenes, settings, workers, *asked)
    with storing(scenes, found.field.mapping, path, page):
        write_text(table, _points(found))
        write_text(page, render_assessment(found))
        before_record()
        write_stage(path, found.record)
    return found.record


def _points(found: Assessed) -> Iterator[str]:
    points = found.points
    columns = map_columns(found.record.reference.grid, points.reference)
    for form, values in (("{}_m", points.measured), ("std_{}_m", points.std), ("fitted_{}_m", points.fitted)):
        columns |= {form.format(axis): each.round(4) for axis, each in zip(("east", "north"), values, strict=True)}
    columns |= dict(zip(("mov_col", "mov_row"), points.moving.round(4), strict=True))
    yield ",".join([*columns, "status"]) + "\n"
    for row in zip(*map(as_cells, columns.values()), points.status, strict=True):
        yield ",".join(row) + "\n"


def output_paths(folder: Path) -> list[Path]:
    return [folder / name for name in ("assessment.json", "points.csv", "report.html")]
