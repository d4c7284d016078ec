"""Ground that moves too slowly for one link to set it apart, and whose motion adds up along a chain."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fbmreg.datum.choice import choose_datum
from fbmreg.datum.headers import NoHeaders, UsualHeaders
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import Polynomial
from fbmreg.network.adjustment import Adjusted
from fbmreg.network.bends import bend_variance
from fbmreg.tiepoints import TiePoints

_NODES = 40  # along each side of the matched ground


@dataclass(frozen=True)
class Flowing:
    """A scene's two mappings: the chain's, which follows the flow, and that of the still ground.

    Attributes:
        followed: The first.
        still: The second, with its error.
        apart_px: From which ground counts as moved, in reference pixels.
    """

    followed: Mapping
    still: Adjusted
    apart_px: float

    def displacements(self, pixels: np.ndarray) -> np.ndarray:
        """(2, n) in reference pixels, at the scene's own pixels (2, n)."""
        return self.followed.forward(pixels) - self.still.mapping.forward(pixels)


def find_flow(adjusted: Adjusted, is_placed: bool, rng: np.random.Generator) -> Flowing | None:
    """Tell flow from the bending of the images.

    An image's own bend enters its two links in a chain with opposite signs, and cancels. Flow keeps its sign. So a
    chain that is bent by more than its links' bends would give at random has followed moving ground.

    Args:
        adjusted: A scene's place in the network.
        is_placed: Whether it has a header.
        rng: Draws RANSAC's samples.

    Returns:
        None if nothing adds up, or if no ground has moved as far as a pair would set it apart.
    """
    mapping, bends = adjusted.mapping, adjusted.chain.bends
    pixels = mapping.level.inverse(Box.around(bends[0].points).lattice(_NODES).reshape(2, -1))
    # Two links of one flow give twice their sum, and one bent image among flat ones gives the sum.
    if not bend_variance(mapping, pixels) > 1.5 * sum(each.followed for each in bends) > 0:
        return None
    pixel_px = max(mapping.pixel_size(pixels.mean(1)), 1)
    placed, matched = mapping.placement(pixels), mapping.forward(pixels)
    covariance = adjusted.variances(pixels).T[..., None] * np.eye(2)
    points = TiePoints.at(pixels, placed=placed, reference=matched, covariance=covariance)
    headers = UsualHeaders.of(points, pixel_px, pixel_px) if is_placed else NoHeaders()
    datum = choose_datum(points, Polynomial.through(placed, matched, 1), headers, pixel_px, rng)
    still = mapping.corrected(datum.layer.correction)
    misses = np.hypot(*(matched - still.forward(pixels)))
    if misses.max() < APART_PX * pixel_px:
        return None
    # The still ground's scatter may be all of one sign, as beside a slow margin.
    scatter = np.mean(np.minimum(misses, datum.layer.tolerance_px) ** 2)
    other = adjusted.other_variance + scatter + datum.error_px**2
    return Flowing(mapping, replace(adjusted, mapping=still, other_variance=other), APART_PX * pixel_px)
