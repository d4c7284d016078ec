"""Which ground is taken as still, and what a refusal says and leaves behind."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage

import fbmreg
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.results.refusal import discard_refusal, refusal_record, write_refusal
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import GRID, SHAPE, SHIFTED, make_pair, run, write, write_pair


def test_a_small_layer_on_the_headers_is_the_still_one_and_a_warning_says_so(tmp_path):
    pair = make_pair(tmp_path, lambda at: at + np.array([0.3 + 6 * (at[1] > 75), -0.2 + 0 * at[1]]))
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path / "out", moving_ground="ignore")
    assert solution.to_reference(140, 200) == pytest.approx((140.3, 199.8), abs=0.1)
    assert any(each.code == "still_ground_chosen" and "headers" in each.text for each in solution.notices)


def test_two_places_that_share_only_a_legend_are_refused_and_the_attempt_is_kept(tmp_path):
    rng = np.random.default_rng(0)
    first, second = (simulate_scene(SHAPE, IDENTITY, rng)[0] for _ in range(2))
    second[150:240, 150:270] = first[150:240, 150:270] + rng.normal(0, 5, (90, 120))
    pair = write_pair(tmp_path, first, second, IDENTITY)
    done = run("register", pair.reference, pair.moving, "-o", tmp_path / "out")
    assert done.exit_code == 3 and "is clear but does not" in done.stderr
    assert {each.name for each in (tmp_path / "out").iterdir()} == {"refused.json", "refused-points.csv", "report.html"}
    record = json.loads((tmp_path / "out/refused.json").read_text())
    assert record["cause"] == "contradicted"
    assert record["best_header_error"]["shift_px"] == pytest.approx((0, 0), abs=0.1)
    assert (tmp_path / "out/refused-points.csv").read_text().count("inlier") > 20
    with pytest.raises(fbmreg.InputError):
        fbmreg.read_solution(tmp_path / "out/refused.json")


def test_the_figure_that_a_refusal_quotes_is_accepted_as_the_limit(tmp_path):
    pair = make_pair(tmp_path, lambda at: SHIFTED(at) + 4 * (at < 100).all(0))
    start = fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    with pytest.raises(fbmreg.RegistrationError) as refusal:
        fbmreg.fine(start, tmp_path / "a.json", max_error=1e-4)
    assert json.loads((tmp_path / "a.refused.json").read_text())["cause"] == "inaccurate"
    quoted = float(re.search(r"error of ([\d.]+) px", str(refusal.value))[1])
    assert fbmreg.fine(start, tmp_path / "a.json", max_error=quoted).accuracy.model_rms_px > 0.98 * quoted
    assert not list(tmp_path.glob("*refused*"))


def test_a_users_file_of_a_refusals_name_is_left_alone(pair, tmp_path):
    (tmp_path / "refused.json").write_text("mine")
    assert run("register", pair.reference, pair.moving, "-o", tmp_path, "--max-error", "1e-6").exit_code == 3
    assert (tmp_path / "refused.json").read_text() == "mine"


@pytest.mark.parametrize("is_swapped", [False, True])
def test_a_coarser_copy_is_registered_at_any_phase_of_its_grid(tmp_path, is_swapped):
    fine = 5000 + 3000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(604, 604)), 0.8)
    coarse = fine[2:602, 1:601].reshape(200, 3, 200, 3).mean((1, 3))
    grid = GRID.translation(1, 2) @ GRID.scale(3)
    paths = write(tmp_path / "fine.tif", fine), write(tmp_path / "coarse.tif", coarse, transform=GRID @ grid)
    start = fbmreg.coarse(*paths[:: -1 if is_swapped else 1], tmp_path / "coarse.json")
    solution = fbmreg.fine(start, tmp_path / "solution.json")
    to_fine = solution.to_moving if is_swapped else solution.to_reference
    assert to_fine(100, 100) == pytest.approx((301, 302), abs=0.025)


def test_a_file_of_the_users_is_not_taken_for_a_refusals_tie_points(tmp_path):
    write_refusal(tmp_path / "solution.json", refusal_record(fbmreg.RegistrationError("not found"), None), None, [])
    (tmp_path / "refused-points.csv").write_text("my,own\n")
    discard_refusal(tmp_path / "solution.json")
    assert [each.name for each in tmp_path.iterdir()] == ["refused-points.csv"]
