"""Measure the constants that calibrate the claimed error, on the real pairs of studies/imagery.py.

Each table names the constant that it stands behind. IMAGERY is a folder with those pairs' files.
"""

import tempfile
from contextlib import suppress
from functools import partial
from itertools import combinations, permutations
from pathlib import Path

import click
import numpy as np
from scipy import ndimage
from studies.imagery import DEVELOPED_ON, SELECTED_ON
from studies.scores import match_all, pixel_locking, processes
from studies.tables import table

import fbmreg
from fbmreg._runtime.workers import working
from fbmreg.fitting.local_field.structure import neighbour_correlation
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.pixels import Box
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import open_raster
from fbmreg.pipeline.fragments.refine import refine
from fbmreg.pipeline.locate import find_coarse
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes
from fbmreg.sensor.sampling import find_sampling

PAIRS = (*DEVELOPED_ON, *SELECTED_ON)
SERIES = {"Alps": "alps/*.tif", "Dakota": "dakota/*.tif", "Pucallpa": "pucallpa/20[01]*.tif"}


def locking(imagery: Path, fragments: int) -> str:
    """Known shifts are injected between two bands of one scene, and the errors regressed on their sine."""
    rng, rows, names = np.random.default_rng(0), [], [pair.name for pair in PAIRS if pair.one_scene]
    with processes() as pool:
        for pair in (pair for pair in PAIRS if pair.one_scene):
            sample = pair.sample(imagery, fragments, rng)
            jobs = {"mlfbm": (sample, "mlfbm"), "without blur": (sample.unblurred(), "mlfbm")} | {
                name: (sample[: fragments // 4], name) for name in ("ncc-laplacian", "ncc", "mi")
            }
            fits = match_all(pool, pair.name, jobs, shift_only=True)
            biases = [pixel_locking(jobs[name][0], fits[name])[0] for name in jobs]
            rows.append([biases[0] / np.nanmedian(fits["mlfbm"].stds[:, :2]), *biases])
    sizes = np.sqrt(np.mean(np.square(rows), 0))
    note = (
        "The bias towards a whole pixel at a quarter of one, in pixels. The strength is the bias of `mlfbm` over its "
        "bound. The RMS values stand behind `_USUAL_STRENGTH` and `_INTERPOLATION_PX` in fitting/pixel_locking.py. "
        f"Their ratios to that of `mlfbm` ({', '.join(f'{x:.1f}' for x in sizes[2:] / sizes[1])}) stand behind each "
        "estimator's `pixel_locking`."
    )
    cells = [[name, *(f"{x:+.4f}" for x in row)] for name, row in zip([*names, "RMS"], [*rows, sizes], strict=True)]
    return table("Pixel locking", note, ["pair", "strength", *jobs], cells)


def calibration(imagery: Path, fragments: int) -> str:
    """Each pair of dates is registered with an affine, and its residuals are held against the bound."""
    rows, names = [], [pair.name for pair in PAIRS if not pair.one_scene]
    for pair in (pair for pair in PAIRS if not pair.one_scene):
        settings = Settings(ref_bidx=pair.bands[0], bidx=pair.bands[1], model="affine", max_fragments=fragments)
        with open_scenes(*(imagery / name for name in pair.files), settings) as scenes, working(None, None) as workers:
            start, scenes = find_coarse(scenes, settings, workers)
            images, residual_px = (scenes.reference.image, scenes.moving.image), start.coarse.residual_rms_px
            fit = refine(*images, start.mapping, settings, workers, coarse_residual_px=residual_px).sound_fit
        choice = fit.choice
        rows.append(
            [choice.fit.factor, choice.widening, neighbour_correlation(choice.fit, choice.points, fit.options.pixel_px)]
        )
    note = (
        "The medians stand behind `FIRST_FACTOR` in fitting/robust.py, `_USUAL_WIDENING` in fitting/calibration.py, "
        "and `_LEAST_FIELD_SHARE` in fitting/selection.py."
    )
    cells = [
        [name, *(f"{x:.2f}" for x in row)]
        for name, row in zip([*names, "median"], [*rows, np.median(rows, 0)], strict=True)
    ]
    return table(
        "Calibration", note, ["pair", "error over bound", "widening for tails", "neighbours' correlation"], cells
    )


def _register(paths: tuple[Path, Path], fragments: int) -> fbmreg.Solution | None:
    with tempfile.TemporaryDirectory() as folder, suppress(fbmreg.RegistrationError):
        start = fbmreg.coarse(*paths, Path(folder, "coarse.json"), max_fragments=fragments, max_error=100, threads=1)
        return fbmreg.fine(start, Path(folder, "solution.json"), threads=1)
    return None


def _loop_ratios(found: dict, dates: int) -> list[float]:
    """For each loop through two or three dates, how far it misses, over the root sum of its squared claims."""
    ratios = []
    for stops in [*combinations(range(dates), 2), *permutations(range(dates), 3)]:
        legs = [found[leg] for leg in zip(stops[1:] + stops[:1], stops, strict=True)]
        if stops[0] == min(stops) and all(legs):
            end = start = legs[0].moving.grid.box.grown(-30).lattice(25)
            for leg in legs:
                end = np.array(leg.to_reference(*end))
            claimed = np.hypot.reduce([leg.accuracy.model_rms_px for leg in legs])
            ratios.append(np.sqrt(np.mean(np.sum((end - start) ** 2, 0))) / claimed)
    return ratios


def loops(imagery: Path, fragments: int) -> str:
    """Real dates have no truth, but the mappings round a loop of them must cancel, within what they claim."""
    rows = []
    with processes() as pool:
        for name, pattern in SERIES.items():
            dates = sorted(imagery.glob(pattern))
            legs = list(permutations(range(len(dates)), 2))
            solutions = pool.map(partial(_register, fragments=fragments), [(dates[a], dates[b]) for a, b in legs])
            found = dict(zip(legs, solutions, strict=True))
            claims = {leg: each.accuracy.model_rms_px for leg, each in found.items() if each}
            swapped = max(claim / claims.get(leg[::-1], claim) for leg, claim in claims.items())
            ratios = _loop_ratios(found, len(dates))
            figures = np.median(list(claims.values())), np.median(ratios), max(ratios), swapped
            rows.append([name, f"{len(claims)} of {len(legs)}", *(f"{each:.2f}" for each in figures)])
    note = "A loop's miss is in units of its claim. These stand behind `_SHARED` in fitting/uncertainty.py."
    header = [
        "series",
        "registered",
        "median claim, px",
        "median miss",
        "worst miss",
        "largest ratio of swapped claims",
    ]
    return table("Loops", note, header, rows)


def sampling(imagery: Path, fragments: int) -> str:
    """Each first image of the real pairs, as it is and enlarged by known factors."""
    rows, ways = [], [(1, 0), (2, 0), (3, 0), (2, 1), (2, 3), (4, 3)]
    for name in dict.fromkeys(pair.files[0] for pair in PAIRS):
        with open_raster(str(imagery / name)) as raster:
            values = Band.for_matching(raster, 1, 0).read(Box.around(raster.grid.box.middle, 140))
        filled = np.nan_to_num(values, nan=np.nanmean(values))
        images = [
            ArrayImage(ndimage.zoom(filled, by, order=order, mode="nearest", grid_mode=True)) for by, order in ways
        ]
        rows.append([name, *(find_sampling(image, image.box).pixels for image in images)])
    header = ["image", *(f"×{by}, {('repeated', 'linear', '', 'cubic')[order]}" for by, order in ways)]
    return table("Sampling", "The pixels to a sample that sensor/sampling.py finds.", header, rows)


PARTS = {"locking": locking, "calibration": calibration, "loops": loops, "sampling": sampling}


@click.command(help=__doc__)
@click.argument("part", type=click.Choice(PARTS))
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path), envvar="FBMREG_IMAGERY")
@click.option("--fragments", type=click.IntRange(200), default=4000, show_default=True, help="Of each pair.")
def main(part: str, imagery: Path, fragments: int) -> None:
    print(PARTS[part](imagery, fragments))


if __name__ == "__main__":
    main()
