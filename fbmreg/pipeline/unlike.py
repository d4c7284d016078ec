"""The choice between matching texture, which like images share, and matching edges, which unlike sensors share too."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from fbmreg.errors import WeakMatch
from fbmreg.estimators.registry import estimator_named
from fbmreg.fitting.fit import MappingFit
from fbmreg.fitting.uncertainty import rms
from fbmreg.pipeline.refine import WEAK_SHARE, Refinement
from fbmreg.pipeline.verdict import about_edges_apart
from fbmreg.records.settings import Settings

_log = logging.getLogger(__name__)

# Under these shares of inliers, these expected errors, in pixels of the coarser image, call for a second opinion.
# Like images of changed ground stay clear of both.
_WEAK = ((WEAK_SHARE, 0.5), (0.05, 0.15))


def by_texture_or_edges(refine_with: Callable[[Settings], Refinement], settings: Settings) -> Refinement:
    """Refine with the estimator that was asked for. If that is MLfBm and it finds little, try the edges too.

    Args:
        refine_with: Runs the fine stage under some settings.
        settings: The user's.

    Returns:
        The refinement with the smaller expected error. If the two disagree by more than their errors explain, the
        rest is added to its own. Ground that only the other saw lie apart becomes a warning.

    Raises:
        RegistrationError: Neither supports a mapping, or either found two.
    """
    fallback = estimator_named(settings.estimator).traits.fallback
    if not (fallback and settings.try_edges):
        return refine_with(settings)
    by_edges = settings.model_copy(update={"estimator": fallback})
    try:
        texture = refine_with(settings)
    except WeakMatch as refusal:
        _log.info("%s, so their edges are matched", refusal)
        try:
            return refine_with(by_edges)
        except WeakMatch:
            raise refusal from None
    fit = texture.fit
    if not _is_weak(fit):
        return texture
    try:
        edges = refine_with(by_edges)
    except WeakMatch:
        return texture
    errors = _error(fit), _error(edges.fit)
    _log.info("the expected error is %.2g px by texture, and %.2g px by edges", *errors)
    chosen = edges if errors[1] < errors[0] else texture
    if chosen is texture and edges.fit.points.moved.any():
        chosen = replace(chosen, notices=(about_edges_apart(edges.fit.points[edges.fit.points.moved]),))
    used = chosen.fit.points.moving[:, chosen.fit.points.inliers]
    apart = rms((fit.mapping.forward(used) - edges.fit.mapping.forward(used)) ** 2)
    unexplained = math.sqrt(max(apart**2 - math.hypot(*errors) ** 2, 0))
    options = replace(chosen.fit.options, misplacement_px=math.hypot(chosen.fit.options.misplacement_px, unexplained))
    return replace(chosen, fit=replace(chosen.fit, options=options))


def _is_weak(fit: MappingFit) -> bool:
    """Ground that was seen to lie apart is evidence, which another estimator must not replace."""
    limits = [px * fit.options.pixel_px for share, px in _WEAK if fit.points.inliers.mean() < share]
    return bool(limits) and not fit.points.moved.any() and _error(fit) > min(limits)


def _error(fit: MappingFit) -> float:
    """Over all the fragments, matched or not."""
    return rms(fit.errors_at(fit.points.moving[:, :: 1 + len(fit.points) // 400]).total)
