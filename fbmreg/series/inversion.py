"""From the steps that pairs of dates measured to one displacement a date, for each piece of ground by itself.

Dates are numbered from 0, which is the reference. The last axis of every array runs over the pieces of ground.

Most of a pair's error belongs to its two images, and cancels in any loop. So loops find blunders, but many pairs
do not shrink the error as independent ones would. Each pair's variance is therefore split in three: a part for each
image, which drops out of a chain that passes through it, and the rest, which adds up along the best chain.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from fbmreg.fitting.calibration import GATE, STUDENT_DEGREES

_UNKNOWN = 1e6  # the variance of a guess, in square pixels
_LEAST_OWN = 0.1  # the share of a pair's variance that is its own, even where its images explain all of it
_AS_SUSPECT = 0.9  # of the worst pair's score; loops cannot tell such pairs apart
_MOST_BLUNDERS = 8
_AT_ONCE = 1_000_000  # entries of matrices


@dataclass(frozen=True)
class DateNetwork:
    """Which dates were paired.

    Attributes:
        years: (dates,): since the reference's date.
        ends: (pairs, 2): each pair's two dates, in rising order of the first and then of the second.
    """

    years: np.ndarray
    ends: np.ndarray

    @cached_property
    def triangles(self) -> list[tuple[int, int, int, int]]:
        """A date, its pairs with an earlier and a later one, and the pair between those two."""
        numbers = {frozenset(ends): number for number, ends in enumerate(self.ends.tolist())}
        found = []
        for date, year in enumerate(self.years):
            partners = self.ends[(self.ends == date).any(1)].sum(1) - date
            for first, last in combinations(partners.tolist(), 2):
                sides = [frozenset(each) for each in ((date, first), (date, last), (first, last))]
                if sides[2] in numbers and (self.years[first] - year) * (self.years[last] - year) < 0:
                    found.append((date, numbers[sides[0]], numbers[sides[1]], numbers[sides[2]]))
        return found

    def chunks(self, count: int) -> Iterator[slice]:
        """So few pieces of ground that their matrices fit in memory."""
        size = max(_AT_ONCE // len(self.years) ** 2, 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def cofactors(self, weights: np.ndarray) -> np.ndarray:
        """(n, dates, dates): the inverse of the normal matrix, for pairs of these weights. The reference is fixed."""
        count = len(self.years)
        normal = np.zeros((weights.shape[1], count, count))
        normal[:, *self.ends.T] = normal[:, *self.ends.T[::-1]] = -weights.T
        normal[:, range(count), range(count)] = 1 / _UNKNOWN - normal.sum(2)
        normal[:, 1:, 1:] = np.linalg.inv(normal[:, 1:, 1:])
        normal[:, 0] = normal[:, :, 0] = 0
        return normal

    def best_chains(self, variances: np.ndarray) -> np.ndarray:
        """(dates, n): the least sum of pairs' variances from the reference. It is infinite where no chain leads."""
        sums = np.full((len(self.years), variances.shape[1]), np.inf)
        sums[0] = 0
        while True:
            before = sums.copy()
            for (first, second), variance in zip(self.ends, variances, strict=True):
                np.fmin(sums[second], sums[first] + variance, out=sums[second])
                np.fmin(sums[first], sums[second] + variance, out=sums[first])
            if np.array_equal(before, sums):
                return sums


@dataclass(frozen=True)
class Inverted:
    """Each date's displacement, and what its errors are made of. Variances are means over the two axes.

    Attributes:
        network: The dates and pairs.
        displacements: (2, dates, n). Where no chain of pairs leads to a date, it is a guess.
        biases: (kinds, 2, dates, n): what the pairs' likely biases add up to in those.
        suspected: (dates, n): the least that any chain of pairs allows for small ground that may have moved apart.
        of_images: (dates, n): the variance that each image gives to all its pairs alike.
        of_pairs: (pairs, n): the rest of each pair's. NaN where it measured nothing.
        axes: (2, n): each axis's variance, over the mean of the two.
        is_blunder: (pairs, n): whether loops contradict the pair.
        unusable: Dates that pairs may pass through, but whose own displacement counts as not known.
    """

    network: DateNetwork
    displacements: np.ndarray
    biases: np.ndarray
    suspected: np.ndarray
    of_images: np.ndarray
    of_pairs: np.ndarray
    axes: np.ndarray
    is_blunder: np.ndarray
    unusable: tuple[int, ...] = ()

    @cached_property
    def chains(self) -> np.ndarray:
        return self.network.best_chains(self.of_pairs)

    @cached_property
    def variances(self) -> np.ndarray:
        """(dates, n): of each displacement; infinite where it is not known."""
        variances = self.of_images[0] + self.of_images + self.chains
        variances[0] = np.where(self.is_seen[0], 0, np.inf)
        variances[list(self.unusable)] = np.inf
        return variances

    @cached_property
    def is_seen(self) -> np.ndarray:
        """(dates, n): whether any pair of the date measured the ground."""
        is_measured = np.isfinite(self.of_pairs)
        pairs = (
            (self.network.ends == date).any(1) & (date not in self.unusable) for date in range(len(self.of_images))
        )
        return np.array([is_measured[each].any(0) for each in pairs])

    def covariances(self, some: slice) -> tuple[np.ndarray, np.ndarray]:
        """(n, dates − 1, dates − 1) between the displacements, and how many of them the pairs fix, (n,)."""
        weights = np.nan_to_num(1 / self.of_pairs[:, some])
        cofactors = self.network.cofactors(weights)
        fixed = np.sum(weights * _of_steps(cofactors, self.network.ends), 0).round()
        cofactors = cofactors[:, 1:, 1:]
        # Pairs that span the same time share the ground's change in it, so they are worth little more than the best.
        gains = self.chains[1:, some] / np.diagonal(cofactors, axis1=1, axis2=2).T
        is_known = np.isfinite(gains)
        cofactors *= ((np.sum(gains, 0, where=is_known) + 2) / (is_known.sum(0) + 1))[:, None, None]
        own = self.of_images[:, some].T
        return cofactors + own[:, :1, None] + own[:, 1:, None] * np.eye(cofactors.shape[1]), fixed


def invert(
    network: DateNetwork,
    steps: np.ndarray,
    variances: np.ndarray,
    suspected: np.ndarray,
    biases: np.ndarray,
    guesses: np.ndarray,
) -> Inverted:
    """Least squares, in which a pair that its loops contradict takes the contradiction as its error.

    Args:
        network: The dates and pairs.
        steps: (2, pairs, n): how far the ground went from each pair's first date to its second. NaN where not measured.
        variances: (2, pairs, n): of those.
        suspected: (pairs, n): a further variance, for small ground that may have moved apart.
        biases: (kinds, 2, pairs, n): errors that they are likely to have, with their signs.
        guesses: (2, dates, n): a rough displacement, which stands where the pairs say nothing.
    """
    # Mostly the surface has only changed there, and the step is as good as any. If it is not, loops contradict it.
    variances = variances + np.minimum(suspected, variances)
    stated = variances.mean(0)
    widened = stated.copy()
    solved = np.empty((2 + 2 * len(biases), *guesses.shape[1:]))
    first, second = network.ends.T
    misses = np.nan_to_num([*(steps - (guesses[:, second] - guesses[:, first])), *biases.reshape(-1, *stated.shape)])
    for chunk in network.chunks(steps.shape[2]):
        active = np.arange(steps.shape[2])[chunk]
        for left in range(_MOST_BLUNDERS, -1, -1):
            solved[..., active], blunders = _solve(network, misses[..., active], widened[:, active])
            widened[:, active] += blunders if left else 0
            if not (active := active[blunders.any(0)]).size:
                break
    of_images = _of_images(network, stated)
    of_pairs = np.maximum(widened - of_images[first] - of_images[second], _LEAST_OWN * stated)
    shares = np.nansum(variances / stated, 1) + 1e-9
    axes = shares / shares.mean(0)
    biases = solved[2:].reshape(-1, *guesses.shape)
    chains = network.best_chains(suspected)
    unchecked = np.where(np.isfinite(chains), chains, 0)
    return Inverted(network, guesses + solved[:2], biases, unchecked, of_images, of_pairs, axes, widened > stated)


def _solve(network: DateNetwork, misses: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes to the dates, and the variance to add to the pairs that loops contradict most.

    Only the first two of the `misses` are measurements. Any others are carried through the same solution.
    """
    weights = np.nan_to_num(1 / variances)
    cofactors = network.cofactors(weights)
    first, second = network.ends.T
    signs = np.equal.outer(range(len(network.years)), second) * 1.0 - np.equal.outer(range(len(network.years)), first)
    changes = (cofactors @ (signs @ (weights * misses)).T).T
    squares = np.sum((misses[:2] - changes[:2, second] + changes[:2, first]) ** 2, 0)
    checked = 1 - weights * _of_steps(cofactors, network.ends)  # the share of a pair's error that loops can show
    is_checked = checked > 1e-4
    checked = np.where(is_checked, checked, 1)
    scores = is_checked * weights * squares / checked
    is_suspect = (scores > GATE / 2) & (scores > _AS_SUSPECT * scores.max(0))
    # Errors have long tails, so of pairs that are as suspect, the least precise is by far the likeliest to be wrong.
    odds = is_suspect * np.nan_to_num(variances) ** (STUDENT_DEGREES / 2)
    return changes, odds / (odds.max(0) + 1e-300) * squares / checked**2 / 2


def _of_steps(cofactors: np.ndarray, ends: np.ndarray) -> np.ndarray:
    first, second = ends.T
    return (cofactors[:, first, first] + cofactors[:, second, second] - 2 * cofactors[:, first, second]).T


def _of_images(network: DateNetwork, variances: np.ndarray) -> np.ndarray:
    """By the three-cornered hat: what two pairs lose by skipping the date between them is that date's own noise.

    On a surface that keeps changing, the longer pair gains nothing, and then errors add up along a chain.
    """
    least = np.zeros((len(network.years), variances.shape[1]))
    for date in np.unique(network.ends):
        least[date] = np.nan_to_num(np.fmin.reduce(variances[(network.ends == date).any(1)]))
    sums, weights = np.zeros((2, *least.shape))
    for date, before, after, across in network.triangles:
        weight = np.nan_to_num((variances[before] + variances[after] + variances[across]) ** -2)
        sums[date] += weight * np.nan_to_num(variances[before] + variances[after] - variances[across]) / 2
        weights[date] += weight
    own = sums / np.where(weights > 0, weights, 1)
    own[0] = np.where(weights[0] > 0, own[0], least[0] / 2)
    return np.clip(own, 0, (1 - _LEAST_OWN) * least)
