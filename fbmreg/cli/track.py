from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.summaries import motion_json, pair_lines, series_lines
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("reference")
@options.file("moving", nargs=-1)
@options.output("Folder for the results.")
@click.option("--step", type=click.IntRange(1), default=8, show_default=True, help="Reference pixels to a cell.")
@options.stable
@click.option(
    "--ref-date", metavar="DATE", help="Of the reference, as 2016-07-18. [default: from its metadata or name]"
)
@click.option("--date", metavar="DATE", multiple=True, help="The same for the moving image; repeat for each, in order.")
@click.option("--remove-stripes", is_flag=True, help="Take out the satellite's jitter and its detector modules' steps.")
@options.scene_list
@click.option("-j", "--jobs", type=click.IntRange(1), help="Pairs of a series at a time. [default: one for each core]")
@options.scheduler
@options.inputs
@options.coarse
@options.fit
@options.relief
@options.settings
@options.creation
@options.threads
@options.common
def track(reference: str, moving: tuple[str, ...], output: str, **chosen: Any) -> None:
    """Measure how far the ground moved from REFERENCE to MOVING.

    Registers on still ground, and writes displacement.tif with an error for every cell, report.html, the tie points
    and solution.json. With both dates known, it gives velocities too.

    With several MOVING images, it writes velocity.tif, series.nc with the displacement at every date, report.html and
    series.json. A rerun tracks only the pairs that are new or unfinished.

    Example: fbmreg track july.tif august.tif -o glacier
    """
    if not moving and chosen["list_file"] is None:
        raise click.UsageError("Missing argument 'MOVING'.")
    with Terminal(chosen) as terminal:
        result = fbmreg.track(reference, moving, output, progress=terminal.progress, **chosen)
        if series := getattr(result, "summary", None):
            terminal.conclude(series_lines(series, output), series.model_dump(mode="json") | {"output": output})
        else:
            terminal.conclude(pair_lines(result, output), motion_json(result, output))
