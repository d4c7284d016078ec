"""Along a chain, the images' own bends cancel, and flow adds up."""

import numpy as np

from fbmreg.geometry.field import Field
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY
from fbmreg.network.adjustment import adjust
from fbmreg.network.links import Link, Node
from fbmreg.series.flow import find_flow

BOX = Box(0, 0, 300, 300)
POINTS = BOX.lattice(14).reshape(2, -1)
ROWS = np.indices((65, 65))[0] * 5.0 - 10


def last_of_chain(displacements):
    fields = (Field.through(np.full(2, -10), np.full(2, 5), np.array([each, 0 * each])) for each in displacements)
    links = [Link(k, k + 1, Mapping(IDENTITY, field=each), POINTS, 1e-4 * np.eye(6)) for k, each in enumerate(fields)]
    adjusted = adjust([Node(BOX)] * (len(links) + 1), links).images[len(links)]
    return find_flow(adjusted, True, np.random.default_rng(0))


def test_a_slow_glacier_is_left_where_the_rock_puts_it_even_if_it_covers_most_of_the_scene():
    flowing = last_of_chain([0.3 * np.clip(1 - ((ROWS - 150) / 110) ** 4, 0, None)] * 5)
    np.testing.assert_allclose(flowing.still.mapping.forward(POINTS), POINTS, atol=0.03)
    np.testing.assert_allclose(flowing.displacements(np.full((2, 1), 150.0))[:, 0], [1.5, 0], atol=0.03)


def test_jitter_is_no_flow_whether_one_image_has_it_or_all():
    own = [np.sin(ROWS / 35 + phase) for phase in (0, 2, 5, 1, 4)]
    assert last_of_chain(np.diff(own, axis=0)) is None
    assert last_of_chain([0 * ROWS, 0 * ROWS, own[0]]) is None
