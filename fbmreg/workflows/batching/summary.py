"""`summary.csv`."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from fbmreg.io.outputs.atomic import write_text
from fbmreg.records.outcomes import SceneResult
from fbmreg.records.text import printable

_HEADER = (
    "scene,status,shift_col_px,shift_row_px,rotation_deg,model_rms_px,model_rms_m,model,inliers,fragments,"
    "message,folder,path,date,links,warning_codes,still_rms_px"
)
SUMMARY_MARK = "scene,status,shift_col_px,"  # later releases may add columns


def write_summary(path: Path, scenes: Sequence[SceneResult]) -> None:
    text = io.StringIO()
    text.write(_HEADER + "\n")
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for scene in scenes:
        values = scene.model_dump() | {
            "scene": scene.name,
            "date": scene.date and scene.date.isoformat(),
            "folder": scene.folder and scene.folder.name,
            "warning_codes": " ".join(scene.warning_codes),
        }
        row = (values[column] for column in _HEADER.split(","))
        writer.writerow(_as_text(value) if isinstance(value, str) else value for value in row)
    write_text(path, text.getvalue())


def _as_text(value: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    value = printable(value)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
