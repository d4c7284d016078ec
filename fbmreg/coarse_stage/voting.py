"""A coarse affine from pairs of key points, of which as few as four in thousands may be right.

A key point has a size and a direction, so two right pairs agree with each other and with the line between them. Each
two that do propose a similarity, and the other pairs vote on it.
"""

import numpy as np
from scipy.spatial import cKDTree

from fbmreg._runtime.workers import side_by_side
from fbmreg.coarse_stage.features import Matches
from fbmreg.evidence.chance import chance_of_landing, is_beyond_chance, log10_false_alarms
from fbmreg.fitting.models import Model, System
from fbmreg.geometry.pixels import Box

_TOLERANCE_PX = 2.0  # §4.2
_TURN = 0.25  # how well a pair's frames give the rotation, in radians, and the logarithm of the scale
_VOTERS = 128  # the pairs with the nearest rotation and scale
_MOST_SIMILARITIES = 12_000


def vote(matches: Matches, area_px: float, is_thorough: bool = False) -> np.ndarray | None:
    """The 2×3 affine from sources to targets that the pairs bear out best.

    Args:
        matches: The pairs. Ever more of them are taken, until chance would not give their agreement.
        area_px: Of the image that the targets lie in.
        is_thorough: Whether to return the best affine even if chance would, and leave it to the patches.
    """
    best = None
    count = _VOTERS
    while count < 4 * len(matches.sources) or (best is None and count == _VOTERS):
        some = _distinct(Matches(*(each[:count] for each in matches)))
        found = _best_similarity(some, area_px)
        if found and (best is None or found[0] < best[0]):
            best = *found, some
        if best and is_beyond_chance(best[0]):
            break
        count *= 4
    return _as_affine(*best[1:]) if best and (best[0] < 0 or is_thorough) else None


def _distinct(matches: Matches) -> Matches:
    """Key points lie in clumps, and several pairs between two clumps are one piece of evidence."""
    ends = np.column_stack([matches.sources, matches.targets]).view(float)
    repeats = cKDTree(ends).query_pairs(3 * _TOLERANCE_PX, output_type="ndarray")
    repeats = repeats[np.abs(np.log(np.divide(*matches.turns[repeats.T]))) < 2 * _TURN]
    return Matches(*(np.delete(each, repeats[:, 1]) for each in matches))


def _proposers(matches: Matches) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voters of each pair, and the two pairs of each similarity that is proposed, the most alike first."""
    sources, targets, turns = matches
    directions = turns / np.abs(turns)
    tree = cKDTree(np.column_stack([np.log(np.abs(turns)), directions.real, directions.imag]))
    quarters = np.array_split(tree.data, 4)
    voters = np.concatenate(side_by_side(lambda some: tree.query(some, min(_VOTERS, len(turns)))[1], quarters))
    proposing = []
    for start in range(0, len(turns), _VOTERS):
        own = slice(start, start + _VOTERS)
        near = voters[own]
        expected = (sources[own, None] - sources[near]) * (turns[own, None] + turns[near]) / 2
        is_alike = np.abs(targets[own, None] - targets[near] - expected) < _TURN * np.abs(expected)
        rows, ranks = np.nonzero(is_alike & (near < near[:, :1]))
        proposing.append([start + rows, near[rows, ranks]])
        if sum(len(each[0]) for each in proposing) >= _MOST_SIMILARITIES:
            break
    first, second = np.concatenate(proposing, 1)[:, :_MOST_SIMILARITIES]
    return voters, first, second


def _best_similarity(matches: Matches, area_px: float) -> tuple[float, complex, complex] | None:
    """The logarithm of its false alarms, and the factor and offset that take a source to its target."""
    sources, targets, turns = matches
    if len(turns) < 3:
        return None
    near, first, second = _proposers(matches)
    if not first.size:
        return None
    factors = (targets[first] - targets[second]) / (sources[first] - sources[second])
    offsets = targets[first] - factors * sources[first]
    starts, ends = sources[near], targets[near]

    def misses_of(some: np.ndarray) -> np.ndarray:
        return np.abs(factors[some, None] * starts[first[some]] + offsets[some, None] - ends[first[some]])

    parts = np.array_split(np.arange(first.size), first.size // _VOTERS + 1)  # which stay in the processor's cache
    votes = np.concatenate([np.count_nonzero(misses_of(part) < 2 * _TOLERANCE_PX, 1) for part in parts])
    promising = np.argsort(-votes, kind="stable")[: 2 * _VOTERS]
    misses, voters = misses_of(promising), near[first[promising]]
    for spots in (sources, targets):  # a pair that shares a clump with the two that proposed has no vote
        for proposer in (first[promising], second[promising]):
            misses[np.abs(spots[voters] - spots[proposer, None]) < 3 * _TOLERANCE_PX] = np.inf
    alarms = log10_false_alarms(chance_of_landing(np.maximum(misses, _TOLERANCE_PX / 2), area_px), tests=first.size)
    best = promising[alarms.argmin()]
    return float(alarms.min()), factors[best], offsets[best]


def _as_affine(factor: complex, offset: complex, matches: Matches) -> np.ndarray:
    """Fit again to the pairs that agree, for as long as that gathers more."""
    sources, targets = (np.array([each.real, each.imag]) for each in matches[:2])
    agreeing = np.abs(factor * matches.sources + offset - matches.targets) < 2 * _TOLERANCE_PX
    unit = np.broadcast_to(np.eye(2), (len(agreeing), 2, 2))
    while True:
        affine = Model("affine", Box.around(sources))
        model = affine if agreeing.sum() > 2 * affine.size else Model("similarity", affine.region)
        system = System.of(model, sources, targets, unit)
        parameters = system.solve(agreeing.astype(float))
        before, agreeing = agreeing, system.distances(parameters) < (2 * _TOLERANCE_PX) ** 2
        if agreeing.sum() <= before.sum():
            return model.correction(parameters).as_affine()
