"""Products whose own error is known."""

import numpy as np

import fbmreg
from fbmreg.geometry.pixels import centres
from tests.support.pairs import BOX, make_pair

TO_METRES = np.array([[-30], [30]])  # from where a pixel's ground really lies, to the product's error


def delivered(folder, offset, seed=0, **scene):
    """A pair whose product shows at each pixel the ground that lies `offset(col, row)` from it."""
    return make_pair(
        folder, lambda at: at + np.array(np.broadcast_arrays(*offset(*at), at[0])[:2]), seed=seed, pixel=1, **scene
    )


def assessed(folder, offset, seed=0, **options):
    pair = delivered(folder, offset, seed)
    return fbmreg.assess(pair.reference, pair.moving, folder / "out", **options)


def true_errors(offset):
    """(2, n) metres, over the overlap."""
    pixels = centres(BOX).reshape(2, -1)
    steps = np.array(np.broadcast_arrays(*offset(*pixels), pixels[0])[:2])
    return (steps * TO_METRES)[:, BOX.holds(pixels + steps)]


def assert_figures(found, errors, slack_m=0.5):
    """Each figure is within three of its own standard errors, and those are small enough to be of use."""
    mean, lengths = errors.mean(1), np.hypot(*errors)
    internal = np.sqrt(np.mean(np.sum((errors - mean[:, None]) ** 2, 0)))
    assert np.hypot(found.mean_east_m - mean[0], found.mean_north_m - mean[1]) < max(3 * found.std_mean_m, slack_m)
    truths = {
        "rmse": np.sqrt(np.mean(lengths**2)),
        "ce90": np.quantile(lengths, 0.9),
        "ce95": np.quantile(lengths, 0.95),
    }
    for name, truth in (truths | {"internal_rmse": internal}).items():
        std = getattr(found, f"std_{name}_m")
        assert abs(getattr(found, f"{name}_m") - truth) < max(3 * std, slack_m), name
        assert std < 1.5 + 0.15 * internal, name


def codes(found):
    return [notice.code for notice in found.notices]
