import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer

from fbmreg.geometry.grid import Grid, header_placement
from fbmreg.geometry.image import ArrayImage, View
from fbmreg.geometry.pixels import Box, centres, from_index, to_index
from fbmreg.geometry.transforms import Homography, Polynomial, at_centres, decompose

BOX = Box(10, 20, 310, 220)
UTM = Grid(width=6000, height=6000, crs="EPSG:32633", transform=(30, 0, 600_000, 0, -30, 5_000_000))


def bent(points):
    col, row = points
    return np.array([5 + col - 0.3 * row + 2e-4 * col * row, 0.3 * col + row - 1e-4 * col**2])


def test_the_first_pixels_centre_is_index_zero():
    assert centres(BOX)[:, 0, 1].tolist() == [11.5, 20.5]
    assert to_index(np.array([11.5, 20.5]), BOX).tolist() == [0, 1]
    assert from_index(np.array([0, 1]), BOX).tolist() == [11.5, 20.5]


def test_a_polynomial_fits_and_inverts_exactly():
    fitted, points = Polynomial.through(BOX.lattice(5), bent(BOX.lattice(5)), 2), BOX.lattice(8)
    np.testing.assert_allclose(fitted(points), bent(points), atol=1e-9)
    np.testing.assert_allclose(fitted.inverse(bent(points)), points, atol=1e-6)


def test_sparse_evaluation_follows_a_smooth_transform():
    np.testing.assert_allclose(at_centres(bent, BOX, 16), bent(centres(BOX)), atol=0.007)


@given(st.floats(-179, 179), st.floats(0.3, 3), st.floats(0.3, 3), st.floats(-0.5, 0.5))
def test_rq_decomposition_recovers_its_factors(degrees, across, down, shear):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    parts = decompose(np.array([[across, shear * down], [0, down]]) @ [[cos, -sin], [sin, cos]])
    assert (parts.rotation_deg, *parts.scale, parts.shear) == pytest.approx((degrees, across, down, shear), abs=1e-9)


def test_placement_across_projections_follows_proj():
    degrees = Grid(width=5000, height=4000, crs="EPSG:4326", transform=(4e-4, 0, 16.3, 0, -4e-4, 45.1))
    col, row = points = np.random.default_rng(0).uniform(0, 4000, (2, 50))
    x, y = Transformer.from_crs(4326, 32633, always_xy=True).transform(16.3 + 4e-4 * col, 45.1 - 4e-4 * row)
    np.testing.assert_allclose(
        header_placement(degrees, UTM)(points), [(x - 600_000) / 30, (5_000_000 - y) / 30], atol=2e-4
    )


def test_control_points_across_the_antimeridian_stay_together():
    gcps = ((0, 0, 179.9, 1), (200, 0, -179.9, 1), (0, 100, 179.9, 0.9), (200, 100, -179.9, 0.9))
    other = Grid(width=400, height=200, crs="EPSG:4326", transform=(1e-3, 0, -180.2, 0, -1e-3, 1))
    placed = header_placement(Grid(width=200, height=100, crs="EPSG:4326", gcps=gcps), other)
    np.testing.assert_allclose(placed(np.array([100.0, 50.0])), [200, 50], atol=1e-6)


def test_pixel_size_on_the_ground():
    assert UTM.pixel_m(np.zeros(2)) == pytest.approx(30, rel=1e-3)
    assert Grid(width=5, height=5).pixel_m(np.zeros(2)) is None


def test_a_reduced_view_keeps_its_pixels_in_place():
    view = View(ArrayImage(centres(Box(0, 0, 400, 300))[0]), BOX, 3)
    np.testing.assert_allclose(view.read(view.box), view.to_image(centres(view.box))[0], atol=1e-3)
    assert np.isnan(view.read(Box(-2, 0, 0, 2))).all()


def test_a_homography_inverts_and_composes_exactly_and_ends_at_its_horizon():
    oblique = Homography((50.0, 40.0), 100.0, np.array([[60, 110, -9], [35, 20, 95.0]]), (0.2, -0.1))
    affine, points = Polynomial.affine(np.array([[0.9, 0.2, 5000], [-0.1, 1.1, -30]])), Box(0, 0, 100, 80).lattice(5)
    np.testing.assert_allclose(oblique(np.array([150.0, 40])), np.array([170, 55]) / 1.2)
    np.testing.assert_allclose(oblique.inverse(oblique(points)), points, atol=1e-9)
    np.testing.assert_allclose(oblique.then(affine)(points), affine(oblique(points)), atol=1e-9)
    np.testing.assert_allclose(oblique.then(oblique)(points), oblique(oblique(points)))
    np.testing.assert_allclose(affine.then(oblique)(affine.inverse(points)), oblique(points))
    assert np.isnan(oblique(np.array([-500.0, 40]))).all()
