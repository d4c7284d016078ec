"""A quick sample of scripts/stress.py."""

import pytest

from tests.support.pairs import ROOT


@pytest.fixture
def attempt(imagery, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from stress import attempt

    return lambda related, seed: attempt(imagery, related, seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_related_pair_registers(attempt, seed):
    assert attempt(True, seed).error_px < 1


def test_an_unrelated_pair_is_refused(attempt):
    assert "no part of the moving image was found" in attempt(False, 0).refusal
