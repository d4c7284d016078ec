"""What other bands say."""

import numpy as np

import fbmreg
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import BOX, SHAPE, SHIFTED, counts, write


def test_a_hazy_first_band_is_passed_over_and_a_band_that_lies_apart_is_named(tmp_path):
    reference, moving = simulate_scene(SHAPE, SHIFTED, np.random.default_rng(0))
    apart = simulate_scene(SHAPE, similarity(BOX, shift=(4.1, -2.25)), np.random.default_rng(0))[1]
    haze = np.random.default_rng(1).normal(9000, 30, (2, *SHAPE))
    files = (
        write(tmp_path / "reference.tif", counts(np.array([haze[0], reference]))),
        write(tmp_path / "moving.tif", counts(np.array([haze[1], moving, moving / 2, apart]))),
    )
    solution = fbmreg.register(*files, tmp_path / "out")
    assert (solution.reference.band, solution.moving.band) == (2, 2)
    [warning] = solution.warnings
    assert ": band 4 by 0.8 px;" in warning
    assert [(notice.code, notice.text) for notice in solution.notices] == [("bands_apart", warning)]
