import numpy as np
import pytest
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rpc import Rpc

BOX = Box(0, 0, 30_000, 24_000)


def random_rpc(seed, lon=11.3):
    """Every one of the 80 coefficients moves a pixel by far more than the tests allow."""
    rng = np.random.default_rng(seed)
    above, below = rng.normal(0, 2e-3, (2, 2, 20))
    above[:, 1:4] += [[0.95, 0.2, 0.03], [0.2, -0.95, -0.02]]
    below[:, 0] = 1
    ranges = {
        "long": (lon, 0.1),
        "lat": (-33.7, 0.08),
        "height": (700, 600),
        "samp": (15e3, 15e3),
        "line": (12e3, 12e3),
    }
    fields = {
        f"{name}_{part}": each for name, two in ranges.items() for part, each in zip(("off", "scale"), two, strict=True)
    }
    for name, top, bottom in zip(("samp", "line"), above, below, strict=True):
        fields |= {f"{name}_num_coeff": top.tolist(), f"{name}_den_coeff": bottom.tolist()}
    return Rpc(**fields)


@pytest.mark.parametrize(("seed", "lon"), [(0, 11.3), (1, -122.0), (2, 179.97)])
def test_rpcs_agree_with_gdal_both_ways(seed, lon):
    rpc = random_rpc(seed, lon)
    pixels = BOX.lattice(12).reshape(2, -1)
    heights = np.random.default_rng(seed).uniform(100, 1300, pixels.shape[1])
    with RPCTransformer(RPC(**rpc.model_dump()), RPC_PIXEL_ERROR_THRESHOLD=1e-6, RPC_MAX_ITERATIONS=100) as gdal:
        theirs = np.array(gdal.xy(*pixels[::-1], heights, offset="ul"))
        ours = rpc.locate(pixels, heights)
        theirs[0], ours[0] = ((each[0] + 180) % 360 - 180 for each in (theirs, ours))
        projected = np.array(gdal.rowcol(*ours, heights, op=float))[::-1]
    assert np.abs(rpc.project(ours, heights) - projected).max() < 1e-6
    assert np.abs(rpc.project(theirs, heights) - pixels).max() < 1e-4
    assert np.abs((ours - theirs + 180) % 360 - 180).max() * 15e3 / 0.1 < 1e-3


def test_the_rpcs_of_a_part_show_the_same_ground():
    rpc, part = random_rpc(3), Box(100, 40, 900, 700)
    ground = rpc.locate((part.lattice(3) * 4), 500)
    np.testing.assert_allclose(rpc.part(part.corner, 4).project(ground, 500), Box.of(part.shape).lattice(3), atol=1e-5)


def test_rpcs_are_fitted_to_a_corrected_camera():
    rpc = random_rpc(4, 179.97)
    pixels = np.tile(BOX.lattice(9).reshape(2, -1), 5)
    heights = np.repeat(np.linspace(100, 1300, 5), 81)
    ground = rpc.locate(pixels, heights)
    shifted = pixels + np.array([[31.4], [-18.7]])
    assert np.abs(Rpc.through(ground, heights, shifted, rpc).project(ground, heights) - shifted).max() < 1e-4
