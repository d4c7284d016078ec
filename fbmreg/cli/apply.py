from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.terminal import Terminal


@click.command()
@options.file("solution")
@options.file("file")
@options.output("The GeoTIFF to write.")
@options.nodata
@options.resampling
@options.threads
@options.address
@options.moved_dem
@options.common
def apply(solution: str, file: str, output: str, **chosen: Any) -> None:
    """Resample a FILE of the moving scene by a SOLUTION.

    FILE is any raster that shares the moving image's georeferencing, at any resolution.

    Example: fbmreg apply solution.json all_bands.tif -o registered.tif
    """
    with Terminal(chosen) as terminal:
        done = fbmreg.apply(solution, file, output, progress=terminal.progress, **chosen)
        size = f"{done.width} x {done.height} pixels"
        line = f"Wrote {output}: {size}, {done.bands} band(s), {done.resampling} resampling."
        terminal.conclude([line], done.model_dump(exclude={"path"}) | {"output": output})
