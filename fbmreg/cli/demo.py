from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import solution_lines, stage_json
from fbmreg.cli.terminal import Terminal


@click.command()
@click.option("-o", "--output", default="fbmreg-demo", show_default=True, type=click.Path(), help="Folder to write.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Chooses the scene and its error.")
@options.threads
@options.common
def demo(output: str, **chosen: Any) -> None:
    """Register a simulated pair, and compare with the truth.

    Example: fbmreg demo -o demo --seed 3
    """
    with Terminal(chosen) as terminal:
        result = fbmreg.demo(output, progress=terminal.progress, **chosen)
        claimed = result.solution.accuracy.model_rms_px
        verdict = f"True error {result.true_rms_px:.4f} px; claimed {claimed:.4f} px."
        content = stage_json(result.solution, output) | {"true_rms_px": result.true_rms_px}
        terminal.conclude([*solution_lines(result.solution, output), verdict], content)
