from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import motion_json, pair_lines, solution_lines, stage_json
from fbmreg.cli.terminal import Terminal


@click.command()
@click.option("-o", "--output", default="fbmreg-demo", show_default=True, type=click.Path(), help="Folder to write.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Chooses the scene and its error.")
@click.option("--glacier", is_flag=True, help="Put a flowing glacier into the pair, and track it.")
@options.threads
@options.common
def demo(output: str, **chosen: Any) -> None:
    """Register a simulated pair, and compare with the truth.

    Example: fbmreg demo -o demo --seed 3
    """
    with Terminal(chosen) as terminal:
        result = fbmreg.demo(output, progress=terminal.progress, **chosen)
        verdict = f"True error {result.true_rms_px:.4f} px; claimed {result.claimed_rms_px:.4f} px."
        if result.tracked:
            lines, content = pair_lines(result.tracked, output), motion_json(result.tracked, output)
        else:
            lines, content = solution_lines(result.solution, output), stage_json(result.solution, output)
        terminal.conclude([*lines, verdict], content | {"true_rms_px": result.true_rms_px})
