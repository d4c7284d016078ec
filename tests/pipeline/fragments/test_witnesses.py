"""Two ways of matching one ground must agree, or the claim takes in the gap."""

from dataclasses import replace

import numpy as np
import pytest

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.pipeline.fragments.refine import refine
from fbmreg.pipeline.fragments.ways import Refined, Way
from fbmreg.pipeline.fragments.witnesses import with_witnesses
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes
from tests.support.pairs import TURNED

ASIDE = Polynomial.affine(np.array([[1, 0, 3], [0, 1, 0]]))


@pytest.fixture(scope="module")
def own(pair):
    settings = Settings(max_fragments=100)
    with open_scenes(pair.reference, pair.moving, settings) as scenes:
        start = Mapping(IDENTITY, Polynomial.through(corners := scenes.moving.image.box.lattice(2), TURNED(corners), 1))
        refinement = refine(
            scenes.reference.image, scenes.moving.image, start, settings, Workers(), coarse_residual_px=0
        )
        yield Refined(Way("header", scenes, start, settings), refinement, refinement.points.moving)


def witness(own, estimator, move=IDENTITY):
    fit = replace(own.refinement.fit, mapping=own.refinement.fit.mapping.followed_by(move))
    way = replace(own.way, settings=Settings(estimator=estimator))
    return Refined(way, replace(own.refinement, fit=fit), own.positions)


def test_a_witness_that_lies_apart_widens_the_claim_unless_it_is_outweighed(own):
    apart = witness(own, "edges", ASIDE)
    assert with_witnesses(own, [own, apart]).error_px == pytest.approx(3, rel=0.01)
    assert with_witnesses(own, [own, apart, witness(own, "mlfbm")]).error_px < 0.02


def test_the_same_way_from_another_start_is_no_witness(own):
    again = replace(witness(own, "mlfbm", ASIDE), way=replace(own.way, source="a second layer"))
    assert with_witnesses(own, [own, again]) is own


def test_texture_that_has_left_its_start_is_borne_out_only_by_another_estimator(own):
    left = replace(own, way=replace(own.way, mapping=own.way.mapping.followed_by(ASIDE)))
    assert own.is_good and not left.is_good
    assert with_witnesses(left, [left, witness(own, "mlfbm"), witness(own, "edges", ASIDE)]).error_px > 2.9
    assert with_witnesses(left, [left, witness(own, "edges")]).error_px < 0.02
