from typing import Any

import click

import fbmreg
from fbmreg.cli import options
from fbmreg.cli.terminal import Terminal
from fbmreg.records.choices import CAMERAS

_seed = click.option("--seed", type=click.IntRange(0), help="[default: 0]")


def _given(chosen: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in chosen.items() if value is not None}


@click.group()
def simulate() -> None:
    """Make a pair of scenes, or pairs of fragments, whose true geometry is known.

    Example: fbmreg simulate scene -o pair --rotation 17
    """


@simulate.command()
@options.output("Folder to write.")
@click.option("--size", type=(int, int), metavar="WIDTH HEIGHT", help="[default: 512 512]")
@click.option("--shift", type=(float, float), metavar="COL ROW", help="In pixels. [default: 3.3 -2.25]")
@click.option("--rotation", type=float, metavar="DEG", help="About the middle. [default: 0]")
@click.option("--scale", type=float, help="The moving pixel, in reference pixels. [default: 1]")
@click.option("--hurst", type=float, help="Near 0 is rough ground, near 1 smooth. [default: 0.65]")
@click.option("--correlation", type=float, help="Between the two images' ground. [default: 0.9]")
@click.option("--noise", type=(float, float), metavar="SI SD", help="Variance SI² + counts·SD². [default: 8 0.25]")
@click.option("--camera", type=click.Choice(CAMERAS), help="Show the moving image over hills, and write dem.tif.")
@click.option("--look", type=(float, float), metavar="DEG AZIMUTH", help="The camera's, off nadir. [default: 20 130]")
@click.option("--relief", type=float, metavar="M", help="The hills' standard deviation. [default: 150]")
@_seed
@options.common
def scene(output: str, **chosen: Any) -> None:
    """Write reference.tif, moving.tif with a wrong header, and truth.json.

    Example: fbmreg simulate scene -o pair --rotation 17 --correlation 0.6
    """
    with Terminal(chosen) as terminal:
        made = fbmreg.simulate_scene(output, **_given(chosen))
        files = {"reference": made.reference, "moving": made.moving, "truth": made.moving.with_name("truth.json")}
        files |= {"dem": made.dem} if made.dem else {}
        terminal.conclude([f"Wrote {', '.join(map(str, files.values()))}"], {key: str(files[key]) for key in files})


@simulate.command()
@options.output("The .npz file to write.")
@click.option("--count", type=int, help="[default: 100]")
@click.option("--test-point", type=click.IntRange(1, 10), help="Of the paper's Table 1. [default: 1]")
@click.option("--rst", type=float, nargs=4, metavar="DT DS DEG SCALE", help="In place of the test point's.")
@click.option("--hurst", type=float, help="In place of the test point's.")
@click.option("--correlation", type=float, help="In place of the test point's.")
@_seed
@options.common
def fragments(output: str, **chosen: Any) -> None:
    """Write pairs of fBm fragments, with their geometry and its bound.

    Example: fbmreg simulate fragments -o weak.npz --test-point 2 --count 1000
    """
    with Terminal(chosen) as terminal:
        made = fbmreg.simulate_fragments(output, **_given(chosen))
        bound = [each if each < float("inf") else None for each in made.bound]
        content = {"output": output, "count": len(made.moving), "rst": made.rst, "bound": bound}
        terminal.conclude([f"Wrote {len(made.moving)} pairs to {output}"], content)
