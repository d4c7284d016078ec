"""`fbmreg report`."""

from __future__ import annotations

from pathlib import Path

from fbmreg.io.outputs import check_outputs, write_text
from fbmreg.io.stages import read_stage
from fbmreg.mapping import Mapping
from fbmreg.reporting.page import render
from fbmreg.results import Solution
from fbmreg.workflows.inputs import PathLike, Scenes, reopen_scenes, stored_settings
from fbmreg.workflows.terrain import load_mapping


def report(solution: PathLike, output: PathLike, *, overwrite: bool = False) -> Path:
    """Write one self-contained HTML page about a solution, and return its path. It reads the two images again."""
    solved, path = read_stage(Path(solution), Solution), Path(output)
    settings = stored_settings(solved, Path(solution))
    with reopen_scenes(solved, Path(solution), settings) as scenes:
        check_outputs([path], scenes.inputs(settings, solution), overwrite)
        write_report(path, solved, load_mapping(solved, Path(solution)), scenes)
    return path


def write_report(path: Path, solution: Solution, mapping: Mapping, scenes: Scenes) -> None:
    write_text(path, render(solution, scenes.reference.image, scenes.moving.image, mapping))
