from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("reference")
@options.file("moving", nargs=-1)
@options.output("Folder for the scenes' folders, summary.csv and index.html.")
@options.scene_list
@click.option("--joint", is_flag=True, help="Match the scenes with each other too, and adjust them together.")
@options.jobs
@click.option("--threads", type=click.IntRange(1), help="For each scene. [default: 1, or the cores left idle]")
@options.scheduler
@options.inputs
@options.coarse
@options.fine
@options.relief
@options.settings
@options.resampling
@options.common
def batch(reference: str, moving: tuple[str, ...], output: str, list_file: str | None, **chosen: Any) -> None:
    """Bring many MOVING scenes onto one REFERENCE.

    A scene that fails is recorded, and the rest go on. A rerun skips what is finished and unchanged, unless
    --overwrite is given. Exits 1 if a scene could not be used, and else 3 if one was refused.

    Example: fbmreg batch landsat.tif scenes/*.tif -o series
    """
    if not moving and list_file is None:
        raise click.UsageError("Give MOVING scenes, or --list.")
    with Terminal(chosen) as terminal:
        done = fbmreg.batch(reference, moving, output, list_file=list_file, progress=terminal.progress, **chosen)
        scenes, left = done.scenes, done.unregistered
        dropped = sum(link.status == "dropped" for link in done.links)
        lines = [
            f"Registered {len(scenes) - len(left)} of {len(scenes)} scenes.",
            f"  skipped       {sum(scene.skipped for scene in scenes)}, as finished and unchanged",
            *([f"  links         {len(done.links)}, of which {dropped} were dropped"] if done.links else []),
            f"  written to    {output}",
        ]
        terminal.conclude(lines, done.model_dump(mode="json") | {"output": output})
    if left:
        kind = fbmreg.InputError if any(scene.status == "failed" for scene in left) else fbmreg.RegistrationError
        raise kind(f"{len(left)} of {len(scenes)} scenes were not registered; {done.summary} says why")
