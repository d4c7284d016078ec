"""Swaths whose scans overlap, as a whisk-broom's do towards its edges."""

import numpy as np
import pytest

from fbmreg.geometry.pixels import Box, centres
from fbmreg.io.raster import swaths
from fbmreg.io.raster.swaths import grid_of_coordinates

BOX = Box(0, 0, 120, 120)


def ground(pixels, lines, overlap):
    col, row = pixels
    middle = (row // lines + 0.5) * lines
    return np.array([col, middle + (row - middle) * (1 + overlap * (col / 120) ** 2)])


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize(("lines", "overlap"), [(10, 1), (20, 0.5), (8, 2.5)])
def test_each_place_is_taken_from_the_scan_in_which_it_lies_deepest(lines, overlap, is_transposed):
    def turned(points):
        return points[::-1] if is_transposed else points

    grid = grid_of_coordinates(BOX, 30 * ground(turned(centres(BOX)), lines, overlap), "EPSG:32633")
    places = np.random.default_rng(0).uniform((80, 20), (119, 100), (3000, 2)).T
    pixels = turned(grid.from_map(30 * places))
    np.testing.assert_allclose(ground(pixels, lines, overlap), places, atol=0.01)
    np.testing.assert_allclose(grid.on_map(turned(pixels)), 30 * places, atol=0.01)
    assert (np.abs(pixels[1] // lines - places[1] // lines) > 0).mean() < 0.01


def test_a_vast_swath_keeps_every_line_of_its_scans(monkeypatch):
    monkeypatch.setattr(swaths, "MOST_NODES", 2000)
    coordinates = 30 * ground(centres(BOX), 10, 1)
    grid = grid_of_coordinates(BOX, coordinates, "EPSG:32633")
    assert grid.swath.step == (8, 1)
    np.testing.assert_allclose(grid.on_map(centres(BOX)), coordinates, atol=30 * 0.05)
