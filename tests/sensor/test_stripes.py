import numpy as np
import pytest

from fbmreg.geometry.image import ArrayImage
from fbmreg.sensor.stripes import destripe
from fbmreg.simulation.scenes import simulate_scene


@pytest.mark.parametrize("kind", ["gains", "offsets", "none"])
def test_stripes_go_and_the_ground_stays(kind):
    rng = np.random.default_rng(0)
    clean = simulate_scene((700, 96), lambda points: points, rng)[0]
    pattern = rng.normal(0, 0.02, 96) * (kind != "none")
    striped = clean * (1 + pattern) if kind == "gains" else clean + 5000 * pattern
    striped[:, 20], striped[:, 60] = 7, striped[:, 60] / 2
    image = destripe(ArrayImage(striped))
    assert image.dead_detectors == [20, 60]
    left = np.diff(image.read(image.box) - clean, axis=1)
    assert np.nanstd(left) < (3 if kind == "none" else 0.1 * np.sqrt(2) * 0.02 * 5000)
