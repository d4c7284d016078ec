"""Images of several bands whose true mappings are known, for the tests."""

import numpy as np

from fbmreg.geometry.pixels import Box, centres
from fbmreg.simulation.cubes import simulate_cubes
from fbmreg.simulation.scenes import similarity
from tests.support.pairs import counts, write

BOX = Box(0, 0, 200, 192)


def shifted(*shifts):
    return [similarity(BOX, shift=each) for each in shifts]


def write_cubes(folder, truths, mixtures, seed=0, edit=lambda bands: bands, box=BOX, **options):
    """The paths of the reference and of the moving image."""
    reference, moving = simulate_cubes(box.shape, truths, np.array(mixtures), np.random.default_rng(seed), **options)
    return write(folder / "reference.tif", counts(reference)), write(folder / "moving.tif", counts(edit(moving)))


def misses(solution, truths):
    """The true RMS error of each band."""
    pixels = centres(solution.moving.grid.box.grown(-20))[:, ::4, ::4]
    found = [solution.to_reference(*pixels, band=band) - truth(pixels) for band, truth in enumerate(truths, 1)]
    return np.sqrt(np.mean(np.sum(np.square(found), 1), (1, 2)))


def scatter(solution):
    return np.median(
        [np.hypot(each.residual_col, each.residual_row) for each in solution.tiepoints if each.status == "inlier"]
    )
