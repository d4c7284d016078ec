"""Two ways of matching one ground must agree, or the claim takes in the gap."""

from dataclasses import replace

import numpy as np
import pytest

from fbmreg._runtime.workers import Workers
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.pipeline.candidates import Candidate, Refined
from fbmreg.pipeline.refine import refine
from fbmreg.pipeline.witnesses import with_witnesses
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
        yield Refined(Candidate("header", scenes, start, settings), refinement)


def witness(own, estimator, move=IDENTITY, layer=0):
    fit = replace(own.refinement.fit, mapping=own.refinement.fit.mapping.followed_by(move))
    candidate = replace(own.candidate, settings=Settings(estimator=estimator), layer=layer)
    return Refined(candidate, replace(own.refinement, fit=fit))


def test_a_witness_that_lies_apart_widens_the_claim_unless_it_is_of_another_layer_or_outweighed(own):
    apart = witness(own, "edges", ASIDE)
    assert with_witnesses(own, [own, apart]).error_px == pytest.approx(3, rel=0.01)
    assert with_witnesses(own, [own, witness(own, "edges", ASIDE, layer=1)]) is own
    assert with_witnesses(own, [own, apart, witness(own, "mlfbm")]).error_px < 0.02


def test_the_same_way_from_another_start_is_no_witness(own):
    again = replace(witness(own, "mlfbm", ASIDE), candidate=replace(own.candidate, source="a second layer"))
    assert with_witnesses(own, [own, again]) is own


def test_texture_that_has_left_its_start_is_borne_out_only_by_another_estimator(own):
    left = replace(own, candidate=replace(own.candidate, mapping=own.candidate.mapping.followed_by(ASIDE)))
    assert own.is_good and not left.is_good
    assert with_witnesses(left, [left, witness(own, "mlfbm"), witness(own, "edges", ASIDE)]).error_px > 2.9
    assert with_witnesses(left, [left, witness(own, "edges")]).error_px < 0.02
