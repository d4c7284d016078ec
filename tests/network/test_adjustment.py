"""The adjustment, on links whose errors are drawn from their own covariance."""

import numpy as np
import pytest

from fbmreg.geometry.field import Field
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.network.adjustment import adjust
from fbmreg.network.growth import Attempt, grow
from fbmreg.network.links import Link, Node, anchors_of
from fbmreg.simulation.scenes import similarity

BOX = Box(0, 0, 200, 200)
POINTS = BOX.lattice(7).reshape(2, -1)
STD = 0.05  # of each link, on each axis


class World:
    def __init__(self, count, seed=0):
        self.rng, self.nodes = np.random.default_rng(seed), [Node(BOX)] * count
        drawn = (
            similarity(BOX, *self.rng.uniform((-9, 0.95), (9, 1.05)), self.rng.normal(0, 5, 2))
            for _ in range(count - 1)
        )
        self.truths = [IDENTITY, *drawn]

    def link(self, target, source, noise=1.0, blunder=0.0):
        anchors = anchors_of(POINTS)
        seen = self.truths[target].inverse(self.truths[source](anchors)) + self.rng.normal(blunder, noise * STD, (2, 3))
        return Link(target, source, Mapping(IDENTITY, Polynomial.through(anchors, seen, 1)), POINTS, STD**2 * np.eye(6))

    def band(self, reach, **options):
        count = len(self.nodes)
        return [self.link(a, b, **options) for a in range(count) for b in range(a + 1, min(a + reach + 1, count))]

    def squares(self, adjustment):
        """The mean squared error of each image, true and claimed."""
        images = adjustment.images.items()
        true = [np.mean((each.mapping.forward(POINTS) - self.truths[node](POINTS)) ** 2) for node, each in images]
        return np.array([true, [np.mean(each.variances(POINTS)) for _, each in images]])


def test_a_chain_adds_its_variances_and_loops_lower_them():
    world = World(10)
    chained, looped = (world.squares(adjust(world.nodes, world.band(reach)))[1] for reach in (1, 4))
    np.testing.assert_allclose(chained, STD**2 * np.arange(1, 10), rtol=0.15)
    assert looped[-1] < chained[-1] / 4


@pytest.mark.parametrize("noise", [1, 3])
def test_the_claims_are_true_even_if_the_links_claim_too_little(noise):
    worlds = [World(8, seed) for seed in range(20)]
    results = [adjust(world.nodes, world.band(3, noise=noise)) for world in worlds]
    true, claimed = np.mean([world.squares(each) for world, each in zip(worlds, results, strict=True)], (0, 2))
    assert 0.6 < true / claimed < 1.3 and not any(each.dropped for each in results)
    assert np.mean([each.misfit for each in results]) == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("ends", [(0, 1), (3, 4), (2, 5)])
def test_a_link_that_its_loops_contradict_is_dropped(ends):
    world = World(8)
    links = [world.link(*ends, blunder=7) if each.ends == ends else each for each in world.band(3)]
    result = adjust(world.nodes, links)
    assert [each.ends for each in result.dropped] == [ends] and world.squares(result)[0].max() < (2 * STD) ** 2
    assert result.loops[ends].misclosure_px == pytest.approx(7 * 2**0.5, rel=0.1)


def test_one_loop_that_misses_by_the_expected_amount_does_not_prove_its_links_independent():
    world = World(3)
    links = [world.link(0, 1, 0), world.link(1, 2, 0), world.link(0, 2, 0, blunder=STD * 3**0.5)]
    result = adjust(world.nodes, links)
    assert result.misfit == pytest.approx(1, rel=0.1)
    assert 0.72 < world.squares(result)[1].mean() / STD**2 < 1  # independent links would give two thirds


def test_one_failed_loop_cannot_name_the_wrong_link_and_so_widens_the_claims():
    world = World(3)
    result = adjust(world.nodes, [world.link(0, 1), world.link(1, 2), world.link(0, 2, blunder=2)])
    true, claimed = world.squares(result)
    assert (result.dropped, len(result.disputed)) == ([], 3) and (true < 4 * claimed).all()


def test_a_field_is_carried_along_a_chain_in_either_direction():
    knots = np.indices((16, 16))[::-1] * 20.0 - 40
    bent = Mapping(IDENTITY, field=Field.through(np.full(2, -40), np.full(2, 20), 0.5 * np.sin(knots[::-1] / 40)))
    links = [
        Link(0, 1, bent, POINTS, np.eye(6)),
        Link(2, 1, bent, POINTS, np.eye(6)),
        Link(1, 3, bent, POINTS, np.eye(6)),
    ]
    images = adjust([Node(BOX)] * 4, links).images
    np.testing.assert_allclose(images[2].mapping.forward(POINTS), POINTS, atol=0.01)
    np.testing.assert_allclose(images[3].mapping.forward(POINTS), bent.forward(bent.forward(POINTS)), atol=0.01)


def test_a_bend_in_a_narrow_overlap_counts_beyond_it_and_down_the_chain():
    knots = np.indices((16, 16))[::-1] * 20.0 - 40
    bent = Mapping(IDENTITY, field=Field.through(np.full(2, -40), np.full(2, 20), 0.5 * np.sin(knots[::-1] / 20)))
    strip, exact = Box(0, 0, 50, 200).lattice(9).reshape(2, -1), 1e-8 * np.eye(6)
    links = [Link(0, 1, bent, strip, exact), Link(1, 2, Mapping(IDENTITY), POINTS, exact)]
    for image in adjust([Node(BOX)] * 3, links).images.values():
        inside, near, far = np.sqrt(image.variances(np.array([[25.0, 80, 190], [100, 100, 100]])).sum(0))
        assert inside < 0.001 and 0.2 < near < 1 < far


def test_a_break_is_bridged_and_an_image_that_matches_nothing_is_given_up():
    world, tried = World(9), []

    def match(attempts):
        tried.extend(attempts)
        return [None if 4 in each[:2] or each.second - each.first > 2 else world.link(*each[:2]) for each in attempts]

    distances = np.abs(np.subtract.outer(range(9), range(9))) + np.diag([np.inf] * 9)
    result = grow(world.nodes, [Attempt(k, k + 1) for k in range(8)], distances, match)
    assert sorted(result.images) == [1, 2, 3, 5, 6, 7, 8] and len(tried) == len(set(tried)) < 25
