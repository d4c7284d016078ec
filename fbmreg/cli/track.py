from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import motion_json, motion_lines
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("reference")
@options.file("moving")
@options.output("Folder for the results.")
@click.option("--step", type=click.IntRange(1), default=8, show_default=True, help="Reference pixels to a cell.")
@options.stable
@click.option(
    "--ref-date", metavar="DATE", help="Of the reference, as 2016-07-18. [default: from its metadata or name]"
)
@click.option("--date", metavar="DATE", help="The same for the moving image.")
@options.inputs
@options.coarse
@options.fit
@options.relief
@options.settings
@options.creation
@options.threads
@options.common
def track(reference: str, moving: str, output: str, **chosen: Any) -> None:
    """Measure how far the ground moved from REFERENCE to MOVING.

    Registers on still ground, and writes displacement.tif with an error for every cell, report.html, the tie points
    and solution.json. With both dates known, it gives velocities too.

    Example: fbmreg track july.tif august.tif -o glacier
    """
    with Terminal(chosen) as terminal:
        result = fbmreg.track(reference, moving, output, progress=terminal.progress, **chosen)
        terminal.conclude(motion_lines(result, output), motion_json(result, output))
