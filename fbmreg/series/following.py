"""Following pieces of the reference's ground through the pairs of a series, from date to date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmreg.geometry.flow import bilinear
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import IDENTITY, Polynomial, jacobian
from fbmreg.io.outputs.pair_fields import PairField
from fbmreg.network.links import Node
from fbmreg.series.inversion import DateNetwork, Inverted, invert
from fbmreg.tracking.smoothing import BIAS_KINDS, SMOOTHED_NODES, smoothing_bias

_RESAMPLED_PX = 0.25  # how far a position may be off, before the pairs that start there are read again


@dataclass(frozen=True)
class TrackedSeries:
    """The measured pairs. No datum is needed to close their loops, so they are inverted before any is chosen.

    Attributes:
        network: The dates and pairs. A pair's first date is the one nearer to the reference's.
        fields: Each pair's.
        frames: For each date, a rough mapping from its pixels to the reference's. Displacements are between these.
    """

    network: DateNetwork
    fields: Sequence[PairField]
    frames: Sequence[Mapping]

    @classmethod
    def of(cls, years: np.ndarray, nodes: Sequence[Node], fields: dict[tuple[int, int], PairField]) -> TrackedSeries:
        """From the pairs that are linked with the reference, by their dates' numbers."""
        frames = {0: Mapping(IDENTITY)}
        ends = sorted(fields)
        while new := [each for each in ends if (each[0] in frames) != (each[1] in frames)]:
            for first, second in new:
                link = fields[first, second].header.mapping.without_relief()
                known, other, onto = (first, second, link.forward) if first in frames else (second, first, link.inverse)
                if other not in frames:
                    pixels = nodes[other].box.grown(-min(nodes[other].box.shape) // 4).lattice(5)
                    placement = nodes[other].placement
                    affine = Polynomial.through(placement(pixels), frames[known].forward(onto(pixels)), 1)
                    frames[other] = Mapping(placement, affine)
        ends = [each for each in ends if each[0] in frames]
        every = [frames.get(date, Mapping(node.placement)) for date, node in enumerate(nodes)]
        return cls(DateNetwork(years, np.reshape(ends, (-1, 2))), [fields[each] for each in ends], every)

    @cached_property
    def pixel_px(self) -> float:
        """The side of a pixel as most pairs matched it, in reference pixels."""
        sizes = [
            self.frames[first].pixel_size(np.array(each.header.origin)) * each.header.pixel_px
            for first, each in zip(self.network.ends[:, 0], self.fields, strict=True)
        ]
        return float(np.median(sizes))

    def follow(self, points: np.ndarray) -> Inverted:
        """The displacement at every date of the ground at these reference pixels (2, n), which lie close together.

        Each pair is read where that ground had got to by its first date.
        """
        first, second = self.network.ends.T
        years = self.network.years
        found = np.empty((3 + BIAS_KINDS, 2, len(first), points.shape[1]))
        steps, variances, suspected, biases = found[0], found[1], found[2, 0], found[3:]
        guesses = np.zeros((2, len(years), points.shape[1]))
        errors = np.zeros(guesses.shape[1:])
        for date in range(len(years)):
            if date:  # by the best chain so far; or else it has not moved since the nearest date
                nearest = np.abs(years[:date] - years[date]).argmin()
                guesses[:, date], errors[date] = guesses[:, nearest], 1e6
            for pair in np.flatnonzero(second == date).tolist():
                error = errors[first[pair]] + variances[:, pair].sum(0)
                is_better = error < errors[date] + (errors[date] >= 1e6) * errors[first[pair]]
                guesses[:, date, is_better] = (guesses[:, first[pair]] + steps[:, pair])[:, is_better]
                errors[date, is_better] = error[is_better]
            for pair in np.flatnonzero(first == date).tolist():
                found[:, :, pair] = self._step(pair, points + guesses[:, date])
        inverted = invert(self.network, steps, variances, suspected, biases, guesses)
        is_off = np.abs(inverted.displacements - guesses).max(0) > _RESAMPLED_PX
        if not is_off[first].any():
            return inverted
        for pair, date in enumerate(first):
            if (off := is_off[date]).any():
                found[:, :, pair, off] = self._step(pair, (points + inverted.displacements[:, date])[:, off])
        return invert(self.network, steps, variances, suspected, biases, inverted.displacements)

    def _step(self, pair: int, start: np.ndarray) -> np.ndarray:
        """(..., 2, n): how far the ground at these positions went in a pair.

        There follow the variances, those that are only suspected, and the likely biases.
        """
        first, second = (self.frames[date] for date in self.network.ends[pair])
        field = self.fields[pair]
        pixels = first.inverse(start)
        if (motion := field.around(pixels, SMOOTHED_NODES)) is None:
            return np.full((3 + BIAS_KINDS, *start.shape), np.nan)
        displacement, nodes = motion.at(pixels)[0], motion.flow.nodes(pixels)
        variances = bilinear(motion.variances, nodes)
        steps = second.forward(field.header.mapping.without_relief().inverse(pixels + displacement)) - start
        slope = jacobian(first.smooth.forward, np.array(field.header.origin))
        suspected = np.broadcast_to(bilinear(motion.suspected, nodes), variances.shape)
        biases = bilinear(smoothing_bias(motion.flow.values, motion.variances, motion.is_measured), nodes)
        found = np.array([steps, slope**2 @ variances, slope**2 @ suspected, *slope @ biases])
        return np.where(np.isfinite(found).all((0, 1)), found, np.nan)
