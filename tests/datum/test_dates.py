"""The still ground of a series, from points whose motion and headers are known."""

import numpy as np
import pytest

from fbmreg.datum.choice import choose_datum
from fbmreg.datum.dates import Sample, date_corrections, displacements_from, still_ground, trend_of
from fbmreg.geometry.pixels import Box, centres
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.simulation.motion import glacier

BOX = Box(0, 0, 400, 400)
POINTS = 10.0 * centres(Box(0, 0, 40, 40)).reshape(2, -1)


def datum_of(sample):
    nodes, headers = trend_of(sample, is_placed=True, is_open=True)
    datum = choose_datum(nodes, IDENTITY, headers, 1.0, np.random.default_rng(0))
    return datum, np.hypot(*(nodes.reference - datum.layer.correction(nodes.placed)))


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
    datum, misses = datum_of(sample)
    corrections = date_corrections(sample, still_ground(sample, datum, misses, "auto", 0), "auto", 0)
    assert datum.error_px == 0
    assert np.abs(sample.trend(displacements_from(sample, corrections) - truth)[0].mean(1)).max() < 0.015


def chance_of_none(dates, drift, scatter, seed):
    rng, years = np.random.default_rng(seed), np.linspace(0, 1, dates)
    headers = rng.normal(0, scatter, (2, dates)) + np.outer([drift, 0], years)
    errors = (headers - headers[:, :1])[..., None] + rng.normal(0, 0.03, (2, dates, POINTS.shape[1]))
    variances = np.full(errors.shape[1:], 0.03**2)
    return datum_of(Sample(POINTS, POINTS[:, None] + errors, variances, 0 * variances, years, 1.0))[0].chance_of_none


@pytest.mark.parametrize("dates", [5, 12])
def test_headers_whose_errors_grow_with_time_show_that_no_ground_is_still(dates):
    assert min(chance_of_none(dates, 6, 0.2, seed) for seed in range(5)) > 0.1


@pytest.mark.parametrize("scatter", [0.2, 1, 30])
def test_headers_that_only_scatter_do_not(scatter):
    assert max(chance_of_none(5, 0, scatter, seed) for seed in range(10)) < 0.05
