from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("solution")
@options.output("The HTML file to write.")
@options.address
@options.moved_dem
@options.common
def report(solution: str, output: str, **chosen: Any) -> None:
    """Show a SOLUTION on one HTML page. That may also be a coarse.json, or the refused.json of a refused run.

    Example: fbmreg report solution.json -o report.html
    """
    with Terminal(chosen) as terminal:
        fbmreg.report(solution, output, **chosen)
        terminal.conclude([f"Wrote {output}."], {"output": output})
