"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from fbmreg.estimators.registry import ESTIMATOR_NAMES
from fbmreg.records.choices import FEATURES, KINDS, MODELS, MOVING_GROUND, RESAMPLINGS, presets

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def _note_driver(context: click.Context, parameter: click.Parameter, driver: str | None) -> None:
    context.meta["fbmreg.driver"] = {"driver": driver} if driver else {}


def _creation_options(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{pair!r} is not NAME=VALUE")
    return dict(pair.split("=", 1) for pair in pairs) | context.meta["fbmreg.driver"]


def _presets(context: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    return [name for name in presets() if name.startswith(start)]


def _unless_empty(
    context: click.Context, parameter: click.Parameter, values: tuple[str, ...]
) -> tuple[str, ...] | None:
    """A flag that was not given must not undo the config file."""
    return values or None


def file(name: str, nargs: int = 1) -> Decorator:
    """A path, so that shells complete it. The library says what is wrong with one that cannot be read."""
    return click.argument(name, nargs=nargs, type=click.Path(readable=False))


def output(what: str) -> Decorator:
    return click.option("-o", "--output", required=True, type=click.Path(), help=what)


nodata = click.option(
    "--nodata", type=float, help="Fill value of the moving image, if its tag is wrong or missing; nan for none."
)
creation = _together(
    click.option("--co", multiple=True, metavar="NAME=VALUE", callback=_creation_options, help="GDAL creation option."),
    click.option(
        "--driver",
        type=click.Choice(["GTiff", "COG"], case_sensitive=False),
        callback=_note_driver,
        expose_value=False,
        is_eager=True,
        help="COG writes a cloud-optimised GeoTIFF, with overviews. [default: GTiff]",
    ),
)
address = click.option(
    "--address",
    multiple=True,
    metavar="URL",
    help="An input's signed address, whose secrets were not stored. Repeat for each.",
)
moved_dem = click.option(
    "--dem",
    multiple=True,
    type=click.Path(),
    help="Where the solution's DEM is now, if it has moved. Repeat for tiles.",
)
check_points = click.option(
    "--check-points", type=click.Path(), help="Your own points to score the result against, in the formats of --gcps."
)
scene_list = click.option(
    "--list", "list_file", type=click.Path(), help="A file of scenes, one to a line; - for standard input."
)
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, which must see the same files."
)
jobs = click.option("-j", "--jobs", type=click.IntRange(1), help="Scenes at a time. [default: one for each core]")
threads = click.option("--threads", type=click.IntRange(1), help="[default: every core]")

inputs = _together(
    click.option("-b", "--bidx", type=click.IntRange(1), help="Band of the moving image to match, from 1."),
    click.option("--ref-bidx", type=click.IntRange(1), help="Band of the reference to match."),
    click.option("--wavelength", type=float, metavar="NM", help="Match the moving band nearest to this."),
    click.option("--ref-wavelength", type=float, metavar="NM", help="The same for the reference."),
    click.option(
        "--mask",
        type=click.Path(),
        help="Where to leave the moving image out: a raster that is not zero there, or polygons.",
    ),
    click.option("--ref-mask", type=click.Path(), help="The same for the reference."),
    click.option("--mask-values", metavar="LIST", help="The values of the mask that mean leave out, such as 3,8,9,10."),
    click.option("--ref-mask-values", metavar="LIST", help="The same for the reference's mask."),
    click.option(
        "--invert-mask", is_flag=True, default=None, help="The mask shows what to use, not what to leave out."
    ),
    click.option("--invert-ref-mask", is_flag=True, default=None, help="The same for the reference's mask."),
    nodata,
    click.option("--ref-nodata", type=float, help="Fill value of the reference."),
    click.option(
        "--kind",
        type=click.Choice(KINDS),
        help="What the moving image's values are; radar is power or amplitude. [default: auto]",
    ),
    click.option("--ref-kind", type=click.Choice(KINDS), help="The same for the reference."),
    click.option(
        "--sun-azimuth", type=float, metavar="DEG", help="To shade heights by. [default: from metadata, or estimated]"
    ),
    click.option("--sun-elevation", type=float, metavar="DEG", help="The same sun's angle above the horizon."),
)
relief = _together(
    click.option(
        "--dem",
        multiple=True,
        type=click.Path(),
        callback=_unless_empty,
        help="Heights, to correct relief through RPCs or a fitted camera: a file or folder. Repeat for tiles.",
    ),
    click.option(
        "--look-angle", type=float, metavar="DEG", help="Of a raw push-broom; positive east. [default: estimated]"
    ),
    click.option(
        "--raw", type=click.Choice(["moving", "reference"]), help="Which image is raw, if its file does not show it."
    ),
)
coarse = _together(
    click.option("--gcps", type=click.Path(), help="Your own control points to start from: CSV, or QGIS's .points."),
    click.option("--features", type=click.Choice(FEATURES), help="Key points of the coarse stage. [default: sift]"),
    click.option("--search-px", type=float, help="How far off the header may be. [default: 400]"),
)
stable = click.option("--stable", type=click.Path(), help="A mask of ground that is known to be still, to register on.")
fit = _together(
    click.option(
        "--estimator",
        type=click.Choice(ESTIMATOR_NAMES),
        help="How fragments are matched. [default: mlfbm, or edges if that finds little]",
    ),
    click.option("--model", type=click.Choice(MODELS), help="The correction to fit. [default: auto]"),
    click.option(
        "--max-error",
        type=click.FloatRange(0, min_open=True),
        metavar="PX",
        help="Exit 3 if the expected error is larger. [default: half a pixel of the coarser image, on still ground]",
    ),
)
fine = _together(
    fit,
    click.option(
        "--moving-ground",
        type=click.Choice(MOVING_GROUND),
        help="auto counts ground that lies apart in the error; ignore speaks of still ground alone; follow takes the "
        "motion out. [default: auto]",
    ),
    stable,
    click.option(
        "--each-band/--no-each-band",
        default=None,
        help="Give every band its own mapping, or none. By default the bands that lie apart get one.",
    ),
)
settings = _together(
    click.option("--seed", type=click.IntRange(0), help="Of the random draws. [default: 0]"),
    click.option(
        "--preset",
        metavar="NAME",
        shell_complete=_presets,
        help="A named set of settings, such as hyperion-landsat or fast.",
    ),
    click.option(
        "--config-file", type=click.Path(), help="TOML settings. They override the preset; flags override them."
    ),
)
resampling = _together(
    click.option("--resampling", type=click.Choice(RESAMPLINGS), help="[default: cubic; nearest for classes]"),
    click.option("--like", type=click.Path(), help="Write on this raster's exact grid."),
    creation,
)
common = _together(
    click.option("--overwrite", is_flag=True, help="Replace earlier outputs."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the summary."),
    click.option("-v", "--verbose", count=True, help="Log each step."),
    click.option("-q", "--quiet", is_flag=True, help="Print no summary, warnings or progress."),
)
