from unittest.mock import Mock

import numpy as np
import pytest
from rasterio import Affine
from rasterio.control import GroundControlPoint
from scipy import ndimage
from studies import large

import fbmreg
from fbmreg.coarse_stage import ambiguity
from fbmreg.coarse_stage.check import check
from fbmreg.coarse_stage.features import Matches
from fbmreg.coarse_stage.voting import vote
from fbmreg.geometry.image import ArrayImage, View
from fbmreg.geometry.mapping import Mapping
from fbmreg.simulation.scenes import similarity, simulate_scene
from tests.support.pairs import BOX, GRID, SHAPE, SHIFTED, TURNED, make_pair, read, seen_through, write, write_pair


def locate(pair, folder, **settings):
    return fbmreg.coarse(pair.reference, pair.moving, folder / "coarse.json", **settings)


@pytest.mark.parametrize("features", ["sift", "orb", "surf"])
def test_each_kind_of_feature_finds_a_rotated_image(pair, tmp_path, features):
    found = locate(pair, tmp_path, features=features)
    assert found.coarse.method == features
    assert pair.error(found) < 0.2
    assert found.header_error.rotation_deg == pytest.approx(17, abs=0.05)
    assert found.header_error.scale == pytest.approx((1.025, 1.025), abs=0.002)
    assert found.header_error.shift_px == pytest.approx((12.3, -7.6), abs=0.1)


@pytest.mark.trial
def test_features_find_inverted_contrast_at_another_scale(tmp_path):
    pair = make_pair(tmp_path, similarity(BOX, 40, 1.4), edit=lambda values: 20000 - values)
    found = locate(pair, tmp_path)
    assert found.coarse.method == "sift, inverted"
    assert pair.error(found) < 0.3


@pytest.mark.trial
@pytest.mark.parametrize(("degrees", "scale"), [(2, 1.02), (131, 1.02), (-60, 0.88)])
def test_area_search_finds_inverted_contrast_far_from_its_header(tmp_path, monkeypatch, degrees, scale):
    monkeypatch.setattr("fbmreg.coarse_stage.proposals.vote", lambda *_, **__: None)
    header = {"transform": GRID @ Affine.translation(260, -150)}
    pair = make_pair(
        tmp_path, similarity(BOX, degrees, scale), edit=lambda v: 20000 - v, header=header, correlation=0.7
    )
    found = locate(pair, tmp_path)
    assert found.coarse.method == "area search"
    assert pair.error(found) < 0.3


@pytest.mark.parametrize(
    "header",
    [
        {
            "transform": None,
            "gcps": [GroundControlPoint(r, c, *GRID @ (c + 50, r)) for c in (0, 288) for r in (0, 256)],
        },
        {"transform": None, "crs": None},
        {"crs": "EPSG:32733", "transform": Affine.translation(0, 1e7) @ GRID},
    ],
    ids=["control points", "no header", "false northing"],
)
def test_other_headers(tmp_path, header):
    pair = make_pair(tmp_path, TURNED, header=header)
    assert pair.error(locate(pair, tmp_path)) < 0.2


def test_the_check_passes_the_truth_and_fails_a_wrong_mapping():
    rng = np.random.default_rng(0)
    views = [View(ArrayImage(values), BOX) for values in simulate_scene(BOX.shape, SHIFTED, rng)]
    assert check(*views, Mapping(similarity(BOX, 1)), rng).is_trusted
    for shift in [(25, 0), (-40, 30), (0, 60)]:
        assert not check(*views, Mapping(similarity(BOX, shift=shift)), rng).is_trusted


@pytest.mark.parametrize(
    ("values", "header", "reason"),
    [
        (np.random.default_rng(0).integers(1, 999, (99, 99)), {}, "no part of the moving image was found"),
        (np.full((99, 99), 7), {}, "constant"),
        (np.zeros((99, 99)), {}, "no valid pixels"),
        (np.arange(1, 10).reshape(3, 3), {}, "no part of the moving image was found"),
        (np.eye(99) + 1, {"transform": GRID @ Affine.translation(5000, 0)}, "apart"),
    ],
)
@pytest.mark.trial
def test_hopeless_pairs_are_refused_with_the_reason(pair, tmp_path, values, header, reason):
    moving = write(tmp_path / "moving.tif", values.astype(np.uint16), **header)
    with pytest.raises(fbmreg.RegistrationError, match=reason):
        fbmreg.coarse(pair.reference, moving, tmp_path / "coarse.json", ref_kind="plain")
    assert not (tmp_path / "coarse.json").exists()


def test_a_repeating_pattern_is_refused_unless_the_header_can_tell(tmp_path):
    rng = np.random.default_rng(0)
    cell = 5000 + 3000 * ndimage.gaussian_filter(rng.normal(size=(40, 40)), 1.2, mode="wrap")
    ground = np.tile(cell, (7, 8))[: SHAPE[0], : SHAPE[1]]
    images = (each + rng.normal(0, 30, SHAPE) for each in (ground, seen_through(ground, SHIFTED)))
    pair = write_pair(tmp_path, *images, SHIFTED)
    with pytest.raises(fbmreg.RegistrationError, match="repeating pattern"):
        locate(pair, tmp_path)
    assert pair.error(locate(pair, tmp_path, search_px=15)) < 0.3


def test_a_peaks_own_side_lobes_do_not_call_for_the_full_search_for_a_pattern(tmp_path, monkeypatch):
    monkeypatch.setattr(ambiguity, "_peaks", peaks := Mock(wraps=ambiguity._peaks))
    folder = large.write_pair(tmp_path / "pair", 500, 600)
    fbmreg.coarse(folder / "reference.tif", folder / "moving.tif", tmp_path / "coarse.json")
    [call] = peaks.call_args_list
    assert call.args[2] > 1 and len(ambiguity._peaks(*call.args)) > 1


@pytest.mark.trial
def test_a_pattern_that_repeats_within_the_patches_own_search_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    ground = np.tile(5000 + 3000 * ndimage.gaussian_filter(rng.normal(size=(8, 8)), 0.9, mode="wrap"), (80, 80))
    images = (each + rng.normal(0, 30, ground.shape) for each in (ground, seen_through(ground, SHIFTED)))
    with pytest.raises(fbmreg.RegistrationError, match="repeating pattern"):
        locate(write_pair(tmp_path, *images, SHIFTED), tmp_path)


def test_a_sensors_own_pattern_does_not_match_unrelated_scenes():
    rng = np.random.default_rng(0)
    grounds = [simulate_scene(SHAPE, SHIFTED, rng)[0] for _ in range(2)]
    pattern = rng.normal(0, 0.5 * np.diff(grounds[0]).std(), SHAPE)
    assert not check(
        *(View(ArrayImage(each + pattern), BOX) for each in grounds), Mapping(similarity(BOX)), rng
    ).is_trusted


@pytest.mark.parametrize("right", [5, 300])
def test_a_few_right_pairs_of_key_points_outvote_thousands_of_wrong_ones(right):
    rng, factor, offset = np.random.default_rng(0), 1.1 * np.exp(2j), 310 + 40j
    sources, targets = rng.uniform(0, 300, (2, 2000, 2)) @ [1, 1j]
    turns = np.exp(rng.normal(0, 0.4, 2000) + 1j * rng.uniform(0, 2 * np.pi, 2000))
    assert vote(Matches(sources, targets, turns), 300**2) is None
    some = rng.choice(2000, right, replace=False)
    targets[some] = factor * sources[some] + offset + rng.normal(0, 0.3, (right, 2)) @ [1, 1j]
    turns[some] = factor * np.exp(rng.normal(0, 0.05, (right, 2)) @ [1, 1j])
    col, row = vote(Matches(sources, targets, turns), 300**2, is_thorough=True) @ [150, 150, 1]
    assert abs(col + 1j * row - (factor * (150 + 150j) + offset)) < 1


def test_crests_that_fit_the_troughs_half_a_wavelength_off_are_refused(tmp_path):
    rng, (across, down) = np.random.default_rng(0), np.meshgrid(*map(np.fft.fftfreq, SHAPE[::-1]))
    band = np.exp(-(((14 * np.abs(across) - 1) / 0.04) ** 2) / 2 - (down / 0.015) ** 2 / 2)
    dunes = np.fft.ifft2(np.fft.fft2(rng.standard_normal(SHAPE)) * band).real
    ground = 5000 + 1000 * np.tanh(dunes / dunes.std())
    images = (each + rng.normal(0, 20, SHAPE) for each in (ground, seen_through(ground, SHIFTED)))
    with pytest.raises(fbmreg.RegistrationError, match="repeating pattern"):
        locate(write_pair(tmp_path, *images, SHIFTED), tmp_path)


def test_a_reference_of_which_a_tenth_is_left_in_patches(tmp_path):
    pair = make_pair(tmp_path, SHIFTED, seed=3)
    rock = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=BOX.shape), 7)
    write(pair.reference, read(pair.reference) * (rock > np.quantile(rock, 0.88)), nodata=0)
    assert pair.error(fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")) < 1
