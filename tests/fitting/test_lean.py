import numpy as np
import pytest

from fbmreg.cameras.frame import leaning
from fbmreg.cameras.push_broom import PushBroom
from fbmreg.fitting.lean import fit_lean
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.relief import Relief
from fbmreg.simulation.cameras import hills
from fbmreg.simulation.scenes import similarity
from fbmreg.tiepoints import TiePoints

BOX = Box(0, 0, 360, 360)
HILLS = Heights(hills(BOX, 120, np.random.default_rng(1)).values, BOX, 1, metres=np.diag([30.0, -30]))
UPRIGHT = PushBroom(0, 705, BOX, 30, "estimated")
LEAN = np.array([0.004, -0.009])
CAMERAS = {
    "none": leaning("none", BOX, HILLS, np.zeros(2)),
    "push-broom": PushBroom(12, 705, BOX, 30),
    "parallel": leaning("parallel", BOX, HILLS, LEAN),
    "frame": leaning("frame", BOX, HILLS, LEAN, 1 / 15_000),
}


def fitted(camera, raw="moving", heights=HILLS, jitter_px=0.0):
    """From points whose fragments are one pixel wide, of which a tenth are mismatches."""
    rng, placement = np.random.default_rng(0), similarity(BOX, 20)
    moving = centres(BOX)[:, 7::15, 7::15].reshape(2, -1)
    matched = Mapping(placement, relief=Relief(raw, camera, heights)).forward(moving)
    matched += rng.normal(0, 0.05, moving.shape) + jitter_px * np.sin(moving[1] / [[17], [23]])
    matched[:, ::10] += rng.uniform(-4, 4, matched[:, ::10].shape)
    points = TiePoints.at(moving, reference=matched, covariance=np.tile(0.03**2 * np.eye(2), (moving.shape[1], 1, 1)))
    return fit_lean(Mapping(placement, relief=Relief(raw, UPRIGHT, heights, UPRIGHT)), points, 1)


@pytest.mark.parametrize("raw", ["moving", "reference"])
@pytest.mark.parametrize("kind", CAMERAS)
def test_the_simplest_camera_that_explains_the_points_is_chosen(kind, raw):
    wanted, found = CAMERAS[kind].stored(), fitted(CAMERAS[kind], raw).relief.camera.stored()
    assert found.get("kind", "push-broom") == kind
    for key, tolerance in {"look_angle_deg": 0.2, "look_azimuth_deg": 2, "nadir": 3, "altitude_km": 0.5}.items():
        assert found.get(key) == pytest.approx(wanted.get(key), abs=tolerance)


def test_jitter_is_not_taken_for_lean():
    rays = fitted(CAMERAS["parallel"], jitter_px=0.6).relief.rays
    np.testing.assert_allclose(-rays.upwards(BOX.middle, 1500), LEAN, atol=4e-4)


def test_a_lean_that_flat_ground_cannot_show_widens_the_error_on_a_hill_beside_it():
    values = np.full((360, 460), 1500, np.float32)
    values[:, 430:] += 300
    lean = fitted(CAMERAS["parallel"], heights=Heights(values, Box.of(values.shape), 1, metres=HILLS.metres))
    assert lean.relief.is_idle
    on_plain, on_hill = np.sqrt(lean.variances(np.array([[100, 450], [100, 100]])).sum(0))
    assert on_plain < 0.01
    assert on_hill > 300 * np.hypot(*LEAN) / 2
