"""The still ground of a series, from points whose motion and headers are known."""

import numpy as np
import pytest

from fbmreg.geometry.pixels import Box, centres
from fbmreg.series.common_datum import Sample, date_corrections, displacements_from, still_ground, still_layer
from fbmreg.simulation.motion import glacier

BOX = Box(0, 0, 400, 400)
POINTS = 10.0 * centres(Box(0, 0, 40, 40)).reshape(2, -1)


@pytest.mark.parametrize(
    ("flow", "dates", "noise"),
    [(glacier(BOX, 0.25, 60, 40), 20, 0.04), (glacier(BOX, 2, 70, 20), 4, 0.03)],
    ids=["a creep", "ice that the headers' own errors make seem still"],
)
def test_the_still_ground_is_found_with_no_mask(flow, dates, noise):
    rng = np.random.default_rng(0)
    years = np.linspace(0, 1, dates)
    truth = flow(POINTS)[:, None] * years[:, None]
    headers = rng.normal(0, 1.5, (2, dates))
    headers -= np.polyfit(years, headers.T, 1)[0][:, None] * years + headers[:, :1]
    headers -= flow(BOX.middle)[:, None] * years
    errors = headers[..., None] + rng.normal(0, noise, truth.shape) * (years > 0)[:, None]
    variances = np.full(truth.shape[1:], noise**2)
    sample = Sample(POINTS, POINTS[:, None] + truth + errors, variances, 0 * variances, years, 1.0)
    datum, misses = still_layer(sample, True, rng)
    corrections = date_corrections(sample, still_ground(sample, datum, misses, "auto", 0), "auto", 0)
    assert datum.rival is None
    assert np.abs(sample.trend(displacements_from(sample, corrections) - truth)[0].mean(1)).max() < 0.015
