"""`fbmreg report`."""

from __future__ import annotations

from pathlib import Path

from fbmreg.io.outputs import check_outputs, write_text
from fbmreg.io.stages import read_stage
from fbmreg.reporting.page import render
from fbmreg.results import Solution
from fbmreg.workflows.inputs import PathLike, Scenes, reopen_scenes


def report(solution: PathLike, output: PathLike, *, overwrite: bool = False) -> Path:
    """Write one self-contained HTML page about a solution, and return its path. It reads the two images again."""
    solved, path = read_stage(Path(solution), Solution), Path(output)
    with reopen_scenes(solved, Path(solution), solved.settings) as scenes:
        check_outputs([path], [solution, *scenes.files], overwrite)
        write_report(path, solved, scenes)
    return path


def write_report(path: Path, solution: Solution, scenes: Scenes) -> None:
    write_text(path, render(solution, scenes.reference.image, scenes.moving.image, solution.mapping.build()))
