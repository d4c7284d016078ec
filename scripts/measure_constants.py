"""Measure the constants that calibrate the claimed error, on the real pairs of studies/imagery.py.

Each table names the constant that it stands behind. IMAGERY is a folder with those pairs' files.
"""

from pathlib import Path

import click
import numpy as np
from studies.imagery import DEVELOPED_ON, SELECTED_ON
from studies.scores import match_all, pixel_locking, processes
from studies.tables import table

from fbmreg._runtime.workers import working
from fbmreg.fitting.structure import neighbour_correlation
from fbmreg.pipeline.locate import find_coarse
from fbmreg.pipeline.refine import refine
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes

PAIRS = (*DEVELOPED_ON, *SELECTED_ON)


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
            start, mapping = find_coarse(scenes, settings, workers)
            images, residual_px = (scenes.reference.image, scenes.moving.image), start.coarse.residual_rms_px
            fit = refine(*images, mapping, settings, workers, coarse_residual_px=residual_px).fit
        choice = fit.choice
        rows.append(
            [choice.fit.factor, choice.widening, neighbour_correlation(choice.fit, choice.points, fit.options.pixel_px)]
        )
    note = (
        "The medians stand behind `_FIRST_FACTOR` in fitting/robust.py, `_USUAL_WIDENING` in fitting/calibration.py, "
        "and `_LEAST_FIELD_SHARE` in fitting/selection.py."
    )
    cells = [
        [name, *(f"{x:.2f}" for x in row)]
        for name, row in zip([*names, "median"], [*rows, np.median(rows, 0)], strict=True)
    ]
    return table(
        "Calibration", note, ["pair", "error over bound", "widening for tails", "neighbours' correlation"], cells
    )


PARTS = {"locking": locking, "calibration": calibration}


@click.command(help=__doc__)
@click.argument("part", type=click.Choice(PARTS))
@click.argument("imagery", type=click.Path(exists=True, file_okay=False, path_type=Path), envvar="FBMREG_IMAGERY")
@click.option("--fragments", type=click.IntRange(200), default=4000, show_default=True, help="Of each pair.")
def main(part: str, imagery: Path, fragments: int) -> None:
    print(PARTS[part](imagery, fragments))


if __name__ == "__main__":
    main()
