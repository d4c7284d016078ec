"""`summary.csv`, of a batch and of several assessments."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fbmreg.io.outputs.atomic import write_text
from fbmreg.records.outcomes import Outcome, ProductResult
from fbmreg.records.text import printable


class Summary(NamedTuple):
    """A table with a row for each scene. Later releases may add columns at the end of its header."""

    header: str

    @property
    def mark(self) -> str:
        """What any release's file begins with."""
        return ",".join(self.header.split(",")[:3]) + ","

    def write(self, path: Path, scenes: Sequence[Outcome]) -> None:
        text = io.StringIO()
        text.write(self.header + "\n")
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        for scene in scenes:
            row = map(_values(scene).get, self.header.split(","))
            writer.writerow(_as_text(value) if isinstance(value, str) else value for value in row)
        write_text(path, text.getvalue())


SCENES = Summary(
    "scene,status,shift_col_px,shift_row_px,rotation_deg,model_rms_px,model_rms_m,model,inliers,fragments,"
    "message,folder,path,date,links,warning_codes,still_rms_px,east_m,north_m"
)
PRODUCTS = Summary(
    "scene,status,date,verdict,is_certain,mean_east_m,mean_north_m,std_mean_m,rmse_m,std_rmse_m,ce90_m,std_ce90_m,"
    "ce95_m,std_ce95_m,internal_rmse_m,std_internal_rmse_m,finer_rms_m,worst_band,worst_ce90_m,points,"
    "message,warning_codes,folder,path"
)


def _values(scene: Outcome) -> dict[str, Any]:
    values = dict(scene) | {
        "scene": scene.name,
        "date": scene.date and scene.date.isoformat(),
        "folder": scene.folder and scene.folder.name,
        "warning_codes": " ".join(scene.warning_codes),
    }
    if isinstance(scene, ProductResult) and scene.assessment:
        values |= dict(scene.assessment)
        if held := scene.assessment.requirement:
            values |= {"verdict": "within" if held.is_met else "over", "is_certain": str(held.is_certain).lower()}
            values |= {"worst_band": held.band, "worst_ce90_m": held.ce90_m}
    return values


def _as_text(value: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    value = printable(value)
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
