"""Matching by itself, on arrays in memory."""

import numpy as np
import pytest

from fbmreg._runtime.workers import Workers
from fbmreg.fine_stage.matching import MatchOptions, match
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.records.table import Table
from fbmreg.simulation.scenes import similarity, simulate_scene

BOX = Box(0, 0, 120, 120)
TRUTH = similarity(BOX, shift=(1.3, -0.6))


@pytest.fixture(scope="module")
def images():
    reference, moving = simulate_scene(BOX.shape, TRUTH, np.random.default_rng(0))
    moving[:40, :40] = 5000
    return ArrayImage(reference), ArrayImage(moving)


@pytest.mark.parametrize("estimator", ["mlfbm", "ncc"])
def test_each_position_gets_a_tie_point_or_a_status_that_says_why_not(images, estimator):
    positions = np.array([[80.5, 20.5, 60.9, 900.5], [70.5, 20.5, 90.2, 20.5]])
    points = match(*images, Mapping(IDENTITY), positions, MatchOptions(estimator), Workers(1))
    assert list(points.status) == ["inlier", "no_texture", "inlier", "no_texture"]
    np.testing.assert_array_equal(points.moving, np.floor(positions) + 0.5)
    found = points[points.inliers]
    assert (np.abs(found.reference - TRUTH(found.moving)) < np.minimum(5 * np.sqrt(found.variances), 0.5)).all()


def test_tie_points_come_back_from_the_table_as_they_went_in(images):
    points = match(*images, Mapping(IDENTITY), BOX.grown(-20).lattice(4).reshape(2, -1), MatchOptions(), Workers(1))
    stored = Table.of_rows(Table.of(points).rows()).tie_points(IDENTITY)
    assert list(stored.status) == list(points.status) and list(stored.groups) == list(points.groups)
    for name in ("moving", "placed", "reference", "covariance", "correlation", "hurst"):
        np.testing.assert_allclose(getattr(stored, name), getattr(points, name), atol=1e-4)
