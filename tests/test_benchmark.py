"""The benchmark's comparison, and that the manual shows its stored figures."""

import json
import subprocess
import sys

import pytest

from tests.support.pairs import ROOT


def compared(changes):
    from suites.compare import compare
    from suites.pairs import PARTS

    stored = {f"related {seed}": {"outcome": "right", "error_px": 0.02, "claimed_px": 0.03} for seed in range(9)}
    return compare(PARTS[0], stored, {name: case | changes for name, case in list(stored.items())[:3]})


def test_a_few_cases_are_held_against_the_same_few():
    assert compared({}).holds and (compared({}).shared, compared({}).identical) == (3, 3)


def test_noise_and_gains_are_no_loss():
    assert compared({"error_px": 0.0202}).holds and compared({"error_px": 0.01, "claimed_px": 0.015}).holds


def test_a_loss_and_a_changed_outcome_are_named():
    assert "WORSE 3 related, median error, px: 0.02 before, 0.03 now" in str(compared({"error_px": 0.03}))
    refused = compared({"outcome": "refused", "error_px": None})
    assert not refused.holds and "CHANGED related 1: right before, refused now" in str(refused)


def test_the_manual_shows_the_stored_figures():
    from suites import SUITES, figures, manual, parts_of

    parts = {part.name: part for suite in SUITES for part in parts_of(suite)}
    pages = [page.read_text("utf-8") for page in manual.PAGES]
    assert sum(page.count("<!-- /benchmark -->") for page in pages) > 10
    assert [manual.with_tables(page, parts, figures.read(figures.STORED)) for page in pages] == pages


@pytest.mark.trial
def test_without_imagery_the_simulated_parts_run_and_other_seeds_are_not_called_sound(tmp_path, monkeypatch):
    monkeypatch.delenv("FBMREG_IMAGERY", raising=False)
    words = ["scenes", "pairs", "--runs", "1", "--seed", "900", "--compare", "-o", tmp_path / "figures.json"]
    done = subprocess.run(
        [sys.executable, "-m", "suites", *words], cwd=ROOT / "scripts", capture_output=True, text=True
    )
    assert done.returncode == 1 and "NOT COMPARED" in done.stdout
    assert "pairs-related" in done.stderr and "docs/contributing.md" in done.stderr
    assert len(json.loads((tmp_path / "figures.json").read_text())["scenes-simulated"]["cases"]) == 4
