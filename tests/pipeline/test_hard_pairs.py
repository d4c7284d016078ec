"""A quick sample of the hard pairs of scripts/benchmark."""

import pytest

from tests.support.pairs import ROOT


@pytest.fixture
def attempt(imagery, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from suites.pairs import attempt

    return lambda kind, seed: attempt(imagery, kind, seed, threads=None)


@pytest.mark.trial
@pytest.mark.parametrize(("seed", "most_px"), [(0, 0.003), (3, 0.2), (6, 0.01), (15, 0.005), (42, 0.2)])
def test_a_related_pair_registers(attempt, seed, most_px):
    assert attempt("related", seed)["error_px"] < most_px


@pytest.mark.trial
def test_an_unrelated_pair_is_refused(attempt):
    assert "no part of the moving image was found" in attempt("unrelated", 0)["why"]


DISTURBED = {
    "a seam that only patches can see": 45,
    "a slow and narrow tongue": 126,
    "weak texture that fails where its like does not": 175,
    "unevenly repeated pixels": 1054,
    "thin cloud with no edge": 1158,
    "a fast tongue that lies on other ground": 2131,
    "pixels repeated nearly twice": 2004,
    "pixel locking that looks like a bend": 2104,
    "a narrow tongue that is sheared beyond matching": 3006,
    "a corner that is too faint for any one fragment": 5055,
    "wide margins that match nowhere": 20001,
    "cloud that wins more fragments than the ground": 3143,
    "a narrow tongue on smooth ground": 30091,
    "a block that only fragments match": 107,
    "motion that the local field follows in part": 151,
    "a slow tongue that the local field rounds off": 86,
    "a block on furrows that repeat": 50192,
    "a far block, mostly on weak texture": 50172,
    "cloud with gaps that are only roughly measured": 50073,
    "cloud that drifted by little more than the rough cells' errors": 51208,
    "cloud that drifted by one pixel": 60183,
    "a block that the dense score finds, but too faintly to prove": 60107,
}


@pytest.mark.trial
@pytest.mark.parametrize("seed", DISTURBED.values(), ids=DISTURBED)
def test_a_disturbed_pair_is_registered_and_claims_its_error(attempt, seed):
    assert attempt("disturbed", seed)["outcome"] == "right"
