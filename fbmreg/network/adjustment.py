"""The joint adjustment: every image's mapping from all links at once, and an error that the loops have checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from fbmreg.fitting.models import Model
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.network.chains import Chain, shortest_chains
from fbmreg.network.least_squares import Corrections, Equation, solve
from fbmreg.network.links import Link, Node

# A link's squared residual, over the one that is expected. From the first it loses weight, and from the second it is
# contradicted. Even if all its error were one shift, chance would reach the second once in a million times.
_DOUBTED, _CONTRADICTED = 4.0, 14.0
_IN_A_LOOP = 1e-3  # the least share of a link's variance that must be left in its residual
_ALIKE = 0.02  # two links whose misfits differ by less cannot be told apart
_LEAST_LOOPS = 6  # for the usual misfit to be measured


@dataclass(frozen=True)
class Adjusted:
    """One image's mapping to the fixed one, and its error. Variances are in square pixels of the fixed image.

    Attributes:
        mapping: The adjusted mapping.
        chain: The links that its part that is not affine comes from.
        model: Of the correction to that chain.
        covariance: Of the correction's parameters.
        other_variance: The mean squared error on matched ground that is not affine.
    """

    mapping: Mapping
    chain: Chain
    model: Model
    covariance: np.ndarray
    other_variance: float

    def variances(self, pixels: np.ndarray) -> np.ndarray:
        """(2, n), along columns and rows, at the image's own pixels (2, n)."""
        design = self.model.design(self.mapping.level.forward(pixels))
        return np.sum(design @ self.covariance * design, -1).T + self.structure_variances(pixels) / 2

    def structure_variances(self, pixels: np.ndarray) -> np.ndarray:
        """(n,): the part of the mean squared error that comes from bending, on matched ground and beyond it."""
        positions = self.mapping.level.forward(pixels)
        return np.sum([bend.variances(positions) for bend in self.chain.bends], 0) + self.other_variance


@dataclass(frozen=True)
class Loop:
    """The images that a link and the two chains from its ends go round, and by how much it fails to close."""

    nodes: tuple[int, ...]
    misclosure_px: float
    expected_px: float


@dataclass(frozen=True)
class Adjustment:
    """The result for a network.

    Attributes:
        images: Those that are connected to the fixed one, by their numbers.
        links: The links that were used.
        dropped: Those that their loops contradict.
        disputed: Those in a loop that fails, where nothing tells which is wrong. They widen the errors.
        loops: By the ends of the link that closes it, one for each link that is in no chain, dropped or not.
        misfit: The RMS of the links' residuals over what is expected; None without loops.
    """

    images: dict[int, Adjusted] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    dropped: list[Link] = field(default_factory=list)
    disputed: list[Link] = field(default_factory=list)
    loops: dict[tuple[int, int], Loop] = field(default_factory=dict)
    misfit: float | None = None


def adjust(nodes: Sequence[Node], links: Sequence[Link], model: str = "affine") -> Adjustment:
    """Solve for the mappings of all images to the first.

    Args:
        nodes: The images.
        links: The mappings between pairs of them.
        model: Of the corrections: "shift", "similarity" or "affine".

    Returns:
        The mappings and their errors, with what the loops showed.
    """
    dropped: list[Link] = []
    while True:
        chains = shortest_chains(nodes, links)
        if not (links := [link for link in links if link.source in chains]):
            return Adjustment()
        outlines = {node: each.mapping.level.forward(nodes[node].box.lattice(3)) for node, each in chains.items()}
        models = {node: Model(model, Box.around(outline)) for node, outline in outlines.items()}
        equations = [Equation.of(link, chains, models) for link in links]
        kept, disputed = _consistent(equations)
        if len(kept) == len(links):
            break
        # A chain may have gone through a wrong link, so the chains are found again.
        dropped += [link for number, link in enumerate(links) if number not in kept]
        links = [links[number] for number in kept]

    misfits, shares = _misfits(equations, solve(equations, np.ones(len(equations))))
    capped = np.minimum(misfits, _CONTRADICTED * _typical(misfits, shares))
    usual = float(np.average(capped, weights=shares)) if shares.any() else None
    freedom = float(shares @ [np.trace(each.covariance) ** 2 / np.sum(each.covariance**2) for each in equations])
    # As in Student's law, a variance that few loops have measured is expected to be larger than they say.
    expected = max(usual * (1 + 2 / max(freedom, 2)), 1) if usual else 1.0
    factors = np.where(misfits > _DOUBTED * expected, misfits, expected)
    joint = solve(equations, factors)
    in_chains = [number for number, link in enumerate(links) if any(chains[end].link is link for end in link.ends)]
    chained = solve([equations[number] for number in in_chains], factors[in_chains])
    # Where loops close better than their links claim, the rest of the error belongs to the images themselves. It is
    # the same in all their links, and more links do not lower it.
    independent = _independent_share(usual, freedom) if usual else 0.0
    others = _other_variances(equations, chains)
    images = {}
    for node in filter(None, chains):
        chain = chains[node]
        correction = chain.mapping.correction.then(models[node].correction(joint.parameters[node]))
        covariance = independent * joint.covariances[node] + (1 - independent) * chained.covariances[node]
        images[node] = Adjusted(
            replace(chain.mapping, correction=correction), chain, models[node], covariance, others[node]
        )
    closing = [link for link in (*links, *dropped) if all(chains[end].link is not link for end in link.ends)]
    loops = {link.ends: _loop(link, Equation.of(link, chains, models), chains) for link in closing}
    return Adjustment(images, links, dropped, [links[number] for number in disputed], loops, usual and math.sqrt(usual))


def _misfits(equations: Sequence[Equation], solved: Corrections) -> tuple[np.ndarray, np.ndarray]:
    """Each link's squared residual over the expected one, and the expected one over its variance; or 0."""
    expected = np.trace(solved.residual_covariances, axis1=1, axis2=2)
    shares = expected / [np.trace(each.covariance) for each in equations]
    is_checked = shares > _IN_A_LOOP
    return is_checked * np.sum(solved.residuals**2, 1) / np.where(is_checked, expected, 1), shares * is_checked


def _independent_share(misfit: float, freedom: float) -> float:
    """The share of the links' variance that is each one's own: their mean misfit, as far as the loops establish it.

    A few loops may fail to close by chance. So this is no more than the mean of its posterior, from an even prior.
    """
    possible = np.linspace(0, 1, 1001)[1:]
    return min(misfit, float(possible @ softmax(-freedom / 2 * (np.log(possible) + misfit / possible))))


def _typical(misfits: np.ndarray, shares: np.ndarray) -> float:
    """The misfit of sound links, which is 1 unless many loops say that it is more."""
    return max(float(np.median(misfits[shares > 0])), 1) if shares.sum() >= _LEAST_LOOPS else 1.0


def _consistent(equations: Sequence[Equation]) -> tuple[list[int], list[int]]:
    """The equations that are left once the contradicted ones have gone, and those of them that stay in dispute."""
    kept, disputed = list(range(len(equations))), set[int]()
    while True:
        some = [equations[number] for number in kept]
        solved = solve(some, np.ones(len(some)))
        misfits, shares = _misfits(some, solved)
        is_contradicted = misfits > _CONTRADICTED * _typical(misfits, shares)
        suspects = [k for k in np.flatnonzero(is_contradicted) if kept[k] not in disputed]
        if not suspects:
            return kept, sorted(disputed)
        # The fall in χ² that leaving each one out would give. Links that lie in the very same loops give the same.
        precisions = np.linalg.pinv(solved.residual_covariances, 1e-6, hermitian=True)
        falls = np.einsum("na,nab,nb->n", solved.residuals, precisions, solved.residuals) * (shares > 0)
        worst = max(suspects, key=falls.__getitem__)
        tied = np.flatnonzero(falls > (1 - _ALIKE) * falls[worst])
        if len(tied) > 1:
            disputed |= {kept[k] for k in tied}
        else:
            del kept[worst]


def _other_variances(equations: Sequence[Equation], chains: dict[int, Chain]) -> dict[int, float]:
    """Those of the chains, unless the image's links typically disagree by more in what is not affine."""
    misses: dict[int, list[float]] = {node: [] for node in chains}
    for each in equations:
        for end in each.ends:
            misses[end].append(each.other_miss)
    return {node: max(chain.other_variance, float(np.median(misses[node])) / 2) for node, chain in chains.items()}


def _loop(link: Link, equation: Equation, chains: dict[int, Chain]) -> Loop:
    first, second = (chains[end] for end in link.ends)
    shared = set(first.nodes)
    meeting = next(node for node in second.nodes if node in shared)
    nodes = first.nodes[: first.nodes.index(meeting) + 1] + second.nodes[: second.nodes.index(meeting)][::-1]
    own = link.variance * np.trace(equation.covariance) / np.trace(link.covariance)
    expected = first.variance + second.variance - 2 * chains[meeting].variance + own
    return Loop(nodes, math.sqrt(np.sum(equation.miss**2) / 3 + equation.other_miss), math.sqrt(expected))
