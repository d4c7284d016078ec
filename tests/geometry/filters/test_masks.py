import numpy as np

from fbmreg.geometry.filters.masks import nearest_filled, piece_sums

BLOCKS = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0, 0, 0, 1]], bool)
VALUES = np.arange(12).reshape(3, 4)


def test_pieces_that_touch_only_at_a_corner_are_summed_apart():
    assert piece_sums(BLOCKS, VALUES).tolist() == [[1, 1, 0, 0], [0, 0, 24, 24], [0, 0, 0, 24]]


def test_a_gap_takes_the_nearest_known_value():
    filled = nearest_filled(VALUES, BLOCKS)
    assert (filled[BLOCKS] == VALUES[BLOCKS]).all() and (filled[1, 0], filled[0, 3]) == (0, 7)
