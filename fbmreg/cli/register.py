from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import solution_lines, stage_json
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("reference")
@options.file("moving")
@options.output("Folder for the results.")
@options.inputs
@options.coarse
@options.fine
@options.relief
@options.check_points
@options.settings
@options.resampling
@options.threads
@options.common
def register(reference: str, moving: str, output: str, **chosen: Any) -> None:
    """Bring MOVING onto REFERENCE: every stage in one go.

    Writes solution.json, tiepoints.csv, tiepoints.geojson, registered.tif and report.html.

    Example: fbmreg register landsat.tif sentinel.tif -o result
    """
    with Terminal(chosen, moving, reference) as terminal:
        solution = fbmreg.register(reference, moving, output, progress=terminal.progress, **chosen)
        terminal.conclude(solution_lines(solution, output), stage_json(solution, output))
