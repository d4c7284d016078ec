"""The choice of the datum: the odds that each layer is the still ground, and that none is."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, softmax

from fbmreg.datum.cloud import cloudiness
from fbmreg.datum.headers import Headers
from fbmreg.datum.layers import FITTED, FRINGE, LEAST_TOLERANCE_PX, Layer, find_layers
from fbmreg.evidence.decision import WRONG_LAYER
from fbmreg.fitting.calibration import FARTHEST_PX
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.tiepoints import Status, TiePoints

_log = logging.getLogger(__name__)

_AREA_POWER = 3.5  # at which a layer of 70% is twenty times as likely to be the still ground as one of 30%
_RIGID = 2 / 3  # rock has more rigidity than this, and the crests of a wave have less


@dataclass(frozen=True)
class Datum:
    """The layer that is taken as still. Lengths are in reference pixels.

    Attributes:
        layer: The likeliest one.
        outvoted: For people: a larger layer, if there is one, and what tells most against that.
        rival: The likeliest of the layers that lie apart from it, if there is one.
        chance_of_rival: That the rival is the still ground.
        chance_of_none: That no ground is still, and the headers are right.
    """

    layer: Layer
    outvoted: tuple[Layer, str] | None = None
    rival: Layer | None = None
    chance_of_rival: float = 0.0
    chance_of_none: float = 0.0

    @property
    def rival_px(self) -> float:
        """The RMS error that comes from not knowing which of two layers is still. A slight chance counts as none."""
        if self.rival is None or self.chance_of_rival < WRONG_LAYER:
            return 0.0
        return math.sqrt(self.chance_of_rival) * self.rival.distance_to(self.layer)

    @property
    def flow_px(self) -> float:
        """The same for not knowing whether any is."""
        return math.sqrt(self.chance_of_none) * self.layer.offset_px * (self.chance_of_none >= WRONG_LAYER)

    @property
    def error_px(self) -> float:
        """Both of those together."""
        return math.hypot(self.rival_px, self.flow_px)


def choose_datum(
    points: TiePoints,
    start: PlaneMap,
    headers: Headers,
    pixel_px: float,
    rng: np.random.Generator,
    may_be_distorted: bool = False,
) -> Datum:
    """Find the layers among some points, and weigh them.

    Args:
        points: At least three, evenly spread over the ground and rid of relief. Each has `placed`, `reference` and
            `covariance`, and has `levels` if cloud is to be told. Outliers are only roughly known, and are members of
            no layer.
        start: A correction that fits much of the ground, which may be ice.
        headers: What is known of their errors.
        pixel_px: The side of the coarser image's pixel, in reference pixels.
        rng: Draws RANSAC's samples.
        may_be_distorted: Whether displacement that has no rigid part is put down to the images, as jitter or relief
            is. Only what stands out from that is then a layer of its own.
    """
    errors = np.sqrt(points.variances.sum(0))[points.status != Status.OUTLIER]
    tolerance = max(2 * float(np.median(errors)), LEAST_TOLERANCE_PX * pixel_px)
    datum = _weighed(points, start, tolerance, headers, rng)
    if not may_be_distorted or _is_under_cloud(datum):
        return datum
    base = start if _is_of_wave(datum.layer) else datum.layer.correction
    distortion = _scatter(np.hypot(*(points.reference - base(points.placed))), tolerance)
    distortion = max(distortion, _height_of_wave(datum, pixel_px))
    if distortion <= FITTED * tolerance:
        return datum
    datum = _weighed(points, start, distortion, headers, rng)
    height = _height_of_wave(datum, pixel_px)
    return _weighed(points, start, distortion + height, headers, rng) if height else datum


def _is_under_cloud(datum: Datum) -> bool:
    if datum.rival is None or cloudiness(datum.rival, datum.layer) <= -math.log(WRONG_LAYER):
        return False
    # Cloud that drifted only a little lies in the ground's fringe, and is no sign of a wave.
    fringe = datum.layer.fringe
    if datum.rival.distance_to(datum.layer) < FRINGE * datum.layer.tolerance_px:
        fringe = max(fringe - datum.rival.share, 0)
    return not _is_of_wave(replace(datum.layer, fringe=fringe))


def _height_of_wave(datum: Datum, pixel_px: float) -> float:
    """How far apart the two best layers lie, if both are parts of a wave; or else zero."""
    if datum.rival and _is_of_wave(datum.layer) and _is_of_wave(datum.rival):
        return min(datum.rival.distance_to(datum.layer), FARTHEST_PX * pixel_px)
    return 0.0


def _is_of_wave(layer: Layer) -> bool:
    """A part of a long wave can be as flat as rock. But its flank is sheared, and its crest has no edge."""
    return layer.shear_px > layer.tolerance_px or layer.rigidity < _RIGID


def _scatter(misses: np.ndarray, tolerance: float) -> float:
    """The tolerance that suits all the ground which shades into a layer. It takes in a wave, and stops at an edge."""
    while (is_near := misses < FRINGE * tolerance).any() and (wider := 2 * np.median(misses[is_near])) > tolerance:
        tolerance = float(wider)
    return tolerance


def _weighed(points: TiePoints, start: PlaneMap, tolerance: float, headers: Headers, rng: np.random.Generator) -> Datum:
    found = find_layers(points, start, tolerance, rng) or [Layer.of(start, points, tolerance)]
    layers: list[Layer] = []  # the likeliest of each motion
    for layer in sorted(found, key=lambda each: -sum(_log_factors(each, [], headers).values())):
        if all(min(layer.distance_to(each), each.distance_to(layer)) > FITTED * tolerance for each in layers):
            layers.append(layer)
    factors = [_log_factors(layer, [each for each in layers if each is not layer], headers) for layer in layers]
    log_odds = np.array([sum(each.values()) for each in factors])
    for layer, chance in zip(layers, softmax(log_odds), strict=True):
        message = "a layer of %.0f%% with a fringe of %.0f%% lies %.2f px from the headers, sheared by %.2f: odds %.2g"
        _log.info(message, 100 * layer.share, 100 * layer.fringe, layer.offset_px, layer.shear_px, chance)
    best, *others = np.argsort(-log_odds, kind="stable")
    # Flowing ground has no edge, so what shades into the layer speaks for it too.
    odds_of_none = headers.odds_of_flow(layers[best]) / layers[best].rigidity
    datum = Datum(layers[best], chance_of_none=odds_of_none / (1 + odds_of_none))
    if not others:
        return datum
    datum = replace(datum, rival=layers[others[0]], chance_of_rival=expit(log_odds[others[0]] - log_odds[best]))
    largest = max(others, key=lambda index: layers[index].share)
    if layers[largest].share <= layers[best].share:
        return datum
    reason = max(factors[best], key=lambda words: factors[best][words] - factors[largest][words])
    return replace(datum, outvoted=(layers[largest], reason))


def _log_factors(layer: Layer, others: list[Layer], headers: Headers) -> dict[str, float]:
    """Of the odds that a layer is still and the others are not, each under the words for a layer that loses by it."""
    size = math.sqrt(layer.share * layer.extent)  # still ground tends to lie round what moves
    return {
        "which lies amid it": _AREA_POWER * math.log(size + 1e-12),
        "which flows": _AREA_POWER * math.log(layer.rigidity**2),
        "which lies farther from the headers": math.log(headers.density(layer) + 1e-300),
        "which looks like cloud": -max([0, *(cloudiness(layer, each) for each in others)]),
    }
