from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import coarse_lines, stage_json
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("reference")
@options.file("moving")
@options.output("The stage file to write.")
@options.inputs
@options.coarse
@options.relief
@options.settings
@options.threads
@options.common
def coarse(reference: str, moving: str, output: str, **chosen: Any) -> None:
    """Find MOVING in REFERENCE to about a pixel.

    Example: fbmreg coarse landsat.tif sentinel.tif -o coarse.json
    """
    with Terminal(chosen) as terminal:
        result = fbmreg.coarse(reference, moving, output, progress=terminal.progress, **chosen)
        lines = ["Found, to about a pixel.", *coarse_lines(result), f"  written to    {output}"]
        terminal.conclude(lines, stage_json(result, output))
