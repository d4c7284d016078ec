"""A registration in memory, its record, and the codes of its warnings."""

import json
import re

import numpy as np
import pytest

import fbmreg
from fbmreg.io.stage_files import read_stage
from fbmreg.notices import Code
from fbmreg.results.budget import ErrorBudget
from fbmreg.results.conversion import from_record, to_record
from tests.support.pairs import ROOT, read, run, write

STORED = ROOT / "tests/stored"
# Where the release that brought format 2 takes (47.5, 61.25) of band 2, to the reference and then to the moving image.
MAPPED = {
    "format-1/solution.json": [81.7081501, 26.0390144, 25.6288941, 103.8585987],
    "format-1/local.json": [51.2271294, 59.3969528, 43.8142587, 63.0952157],
    "format-2/follow.json": [47.5355374, 63.0069303, 47.4661585, 59.4953931],
    "format-2/bands.json": [48.9915506, 61.2552949, 46.0084494, 61.2447051],
    "format-2/homography.json": [47.3326658, 61.256145, 47.6632354, 61.2441503],
}


@pytest.mark.parametrize("name", MAPPED)
def test_a_stored_solution_maps_exactly_as_it_did(name):
    solution = fbmreg.read_solution(STORED / name)
    found = [*solution.to_reference(47.5, 61.25, band=2), *solution.to_moving(47.5, 61.25, band=2)]
    assert found == pytest.approx(MAPPED[name], abs=1e-6)


@pytest.mark.parametrize("name", MAPPED)
def test_a_record_that_is_read_back_gives_the_same_record(name):
    stored = read_stage(STORED / name, fbmreg.Solution)
    again = to_record(from_record(stored, STORED / name), fbmreg.Solution)
    assert again.model_dump(exclude={"header_error"}) == stored.model_dump(exclude={"header_error"})
    assert again.header_error.shift_px == pytest.approx(stored.header_error.shift_px)


def test_a_warning_has_its_code_in_both_stage_files_and_in_json(pair, tmp_path):
    plain = write(tmp_path / "plain.tif", read(pair.moving), crs=None, transform=None)
    start = fbmreg.coarse(pair.reference, plain, tmp_path / "coarse.json", look_angle=5)
    done = run("fine", tmp_path / "coarse.json", "-o", tmp_path / "solution.json", "--json")
    assert [notice.code for notice in start.notices] == ["look_angle_unused", "no_georeferencing"]
    for content in (json.loads(done.stdout), json.loads((tmp_path / "solution.json").read_text())):
        assert content["notices"] == [notice.model_dump() for notice in start.notices]
        assert content["warnings"] == [notice.text for notice in start.notices]


@pytest.mark.parametrize(
    ("added", "code"),
    [({}, "uncoded"), ({"notices": [{"code": "of_a_later_release", "text": "Mind"}]}, "of_a_later_release")],
)
def test_the_warnings_of_an_earlier_or_a_later_release_are_kept(tmp_path, added, code):
    path = tmp_path / "solution.json"
    path.write_text(
        json.dumps(json.loads((STORED / "format-1/solution.json").read_text()) | {"warnings": ["Mind"]} | added)
    )
    assert from_record(fbmreg.read_solution(path), path).notices == ((code, "Mind"),)


def test_the_manual_explains_every_code():
    section = (ROOT / "docs/files.md").read_text("utf-8").split("## Warning codes")[1].split("\n## ")[0]
    assert set(re.findall(r"(?m)^\| `(\w+)`", section)) == set(Code)


def test_the_parts_of_a_budget_add_up_and_are_given_in_metres():
    parts = {"sampling_px": 0.3, "structure_px": 0.0, "bias_px": 0.4, "shared_px": 0.0, "moved_px": 1.2}
    others = {"residual_rms_px": 1.0, "footprint_rms_px": None, "moving_share": 0.0, "unchecked_share": 0.0}
    accuracy = ErrorBudget(np.full((2, 5), 1.3**2 / 2), 10, **parts, **others).accuracy()
    assert (accuracy.still_rms_px, accuracy.model_rms_px, accuracy.model_rms_m) == (0.5, 1.3, 13)
    assert accuracy.ce90_m == pytest.approx(13 * np.sqrt(np.log(10)), abs=0.05)
