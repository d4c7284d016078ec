from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import solution_lines, stage_json
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("coarse")
@options.output("The solution to write. The tie-point tables go beside it.")
@options.fine
@options.relief
@options.check_points
@options.settings
@options.threads
@options.address
@options.common
def fine(coarse: str, output: str, **chosen: Any) -> None:
    """Refine a COARSE file to a fraction of a pixel.

    Example: fbmreg fine coarse.json -o solution.json
    """
    with Terminal(chosen) as terminal:
        solution = fbmreg.fine(coarse, output, progress=terminal.progress, **chosen)
        terminal.conclude(solution_lines(solution, output), stage_json(solution, output))
