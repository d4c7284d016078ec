"""`fbmreg assess`."""

import math
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.errors import InputError
from fbmreg.io.configs import resolve_settings
from fbmreg.io.outputs.atomic import exclusive
from fbmreg.io.paths import PathLike
from fbmreg.records.assessment import Asked
from fbmreg.records.settings import Settings
from fbmreg.scenes.in_memory import ImageLike, RasterLike, names_behind, require_file, with_files
from fbmreg.scenes.read_ahead import reading_ahead
from fbmreg.workflows.inputs import are_several, as_list, opened_inputs

_MOST_GEOID_M = 120  # it lies from 107 m under the ellipsoid to 86 m above


def assess(
    reference: ImageLike,
    moving: ImageLike | Iterable[RasterLike],
    out_dir: PathLike,
    *,
    max_ce90: float | None = None,
    geoid: float | None = None,
    list_file: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    preset: str | None = None,
    config_file: PathLike | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Any:
    """Measure how far off a product is placed, against a reference. No image is resampled.

    An error is where the product puts the ground, less where the reference has it, in metres. The figures leave out
    the noise of the matches, cloud, and ground that moved, and each comes with the measurement's own standard error.

    Args:
        reference: The image that is taken to be right, in any form that `register` takes.
        moving: The product, in the same forms; or a list of several, which must be files.
        out_dir: The folder for `points.csv`, `report.html` and `assessment.json`, which is written last. Several
            products each get a folder in it, beside `summary.csv` and `index.html`.
        max_ce90: The largest CE90 to accept, in metres. A product that is over it raises nothing: see the result's
            `requirement`.
        geoid: With `dem`, the height of the geoid above the ellipsoid at the scene, in metres; 0 if the DEM's heights
            are above the ellipsoid. Without it, the mean's standard error allows for any usual height.
        list_file: A text file of further products, as for `batch`.
        jobs: For several products, the local processes. By default, as many as fill the cores.
        scheduler: For several products, the address of a Dask scheduler whose workers see the same files.
        preset: The name of a set of settings, as for `register`.
        config_file: A TOML file of settings, which override the preset's.
        overwrite: Replace earlier outputs. Without it, several products resume as a batch does.
        threads: How many threads to use, in all or for each job. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Any of `register`'s, such as `dem`, `mask` or `stable`.

    Returns:
        An `Assessment`, whose fields are those of `assessment.json`. For several products, an `AssessedProducts`, in
        which one that fails raises nothing.

    Raises:
        InputError: An input or an option cannot be used, or an image has no georeferencing.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: The product cannot be matched. No figures are written, and the report shows why.

    Examples:
        >>> found = fbmreg.assess("reference.tif", "delivery.tif", "check", max_ce90=12)
        >>> found.ce90_m, found.requirement.is_met
    """
    if max_ce90 is not None and not (isinstance(max_ce90, Real) and 0 < max_ce90 < math.inf):
        raise InputError(f"--max-ce90 must be a positive number of metres, not {max_ce90!r}")
    if geoid is not None and not (isinstance(geoid, Real) and abs(geoid) <= _MOST_GEOID_M):
        raise InputError(f"--geoid must be a number of metres within ±{_MOST_GEOID_M}, not {geoid!r}")
    products, folder = as_list(moving), Path(out_dir)
    asked = Asked(*(None if each is None else float(each) for each in (max_ce90, geoid)))
    if are_several(products, list_file):
        from fbmreg.workflows.assess_products import assess_products  # one product needs none of what that imports

        chosen = _checked(resolve_settings(with_files(settings, require_file), config_file, preset), asked)
        cores = jobs, threads, scheduler
        return assess_products(
            reference, products, list_file, folder, chosen, asked, config_file, cores, overwrite, progress
        )
    path = folder / "assessment.json"
    with (
        exclusive(folder),
        opened_inputs(path, reference, products[0], settings, config_file, preset, overwrite) as (scenes, chosen),
        working(threads, progress) as workers,
    ):
        with reading_ahead(scenes, workers):
            from fbmreg.workflows.assess_scenes import assess_scenes
        others = names_behind(reference, products[0], config_file)
        return assess_scenes(scenes, _checked(chosen, asked), asked, folder, others, overwrite, workers)


def _checked(settings: Settings, asked: Asked) -> Settings:
    if settings.moving_ground == "follow":
        raise InputError("--moving-ground follow takes motion out of an image, and `assess` writes none; leave it out")
    if asked.geoid is not None and not settings.dem:
        raise InputError("--geoid is added to the heights of a DEM; give --dem too, or leave it out")
    return settings
