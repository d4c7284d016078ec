from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.terminal import Terminal
from fbmreg.records.choices import EXPORTS


@click.command()
@options.file("solution")
@options.output("The file to write. For gcps, header and rpc, NAME.vrt points to the pixels and does not copy them.")
@click.option("-f", "--format", required=True, type=click.Choice(EXPORTS), help="What to write; see above.")
@click.option("--file", type=click.Path(), help="Another raster of the moving scene. [default: the moving image]")
@click.option("--measured", is_flag=True, help="Control points as they were matched, not as the mapping puts them.")
@options.creation
@options.threads
@options.address
@options.moved_dem
@options.common
def export(solution: str, output: str, **chosen: Any) -> None:
    """Write a SOLUTION for other programs, with no resampling.

    \b
    gcps          the moving image with control points, for gdalwarp
    qgis          the same points, for QGIS's georeferencer
    displacement  a GeoTIFF of each pixel's correction and expected error
    header        the moving image with a corrected transform, if that is enough
    rpc           the moving image with corrected RPCs, if it was registered with --dem

    Example: fbmreg export solution.json -f header -o fixed.tif
    """
    with Terminal(chosen) as terminal:
        done = fbmreg.export(solution, output, progress=terminal.progress, **chosen)
        line = f"Wrote {output}" + (f", with {done.points} control points." if done.points else ".")
        lines = [line]
        if done.miss_rms_px is not None:
            misses = f"{done.miss_rms_px:.2g} px RMS, and {done.miss_max_px:.2g} px at most"
            lines.append(f"Of the correction, its RPCs could not hold {misses}. Their heights are those of the DEM.")
        unused = {"miss_rms_px", "miss_max_px"} if done.miss_rms_px is None else set()
        terminal.conclude(lines, done.model_dump(exclude={"path", *unused}) | {"output": output})
