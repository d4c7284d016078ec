"""What a profile shows that has a name: steps, as between detector modules, and the satellite's jitter."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from fbmreg.fitting.calibration import robust_std
from fbmreg.geolocation.profiles import Profile, Profiles

_SIDES = (4, 8, 24)  # lines on either side of a step, over which it is measured
_STEP_ERRORS = 6  # standard errors. Neighbouring lines share errors, and hundreds are tried
_PARTS = 4  # of a line
_MOST_STEPS = 40
_QUARTILE_Q = -2 * math.log(3 / 4)  # the lower quartile of χ² with two degrees of freedom
_FALSE_ALARM = 1e-3  # for noise that is twice what the pieces of a line show, as the track was chosen to line it up
_LEAST_CYCLES, _TONE = 8, 40  # a wave under the noise must have so many, and so many times the power beside it
_LEAST_LINES = 16
_OVERSAMPLING = 8  # of the frequencies


class Step(NamedTuple):
    """A jump in a profile: its distance, its size (2,) as the distance grows, and the RMS error of that."""

    distance: float
    size: np.ndarray
    error: float


class Wave(NamedTuple):
    """What is left of a profile without its trend.

    Attributes:
        rms: (2,): on each axis, without the noise.
        period: In the profile's distances, if one sine wave makes most of it.
        amplitude: That wave's, along the direction in which it is largest.
    """

    rms: np.ndarray
    period: float | None
    amplitude: float | None


class Patterns(NamedTuple):
    """What two profiles show: the jitter and any steps along the track, and the steps across it."""

    wave: Wave | None = None
    along: tuple[Step, ...] = ()
    across: tuple[Step, ...] = ()

    @classmethod
    def of(cls, profiles: Profiles, metres: np.ndarray, least_px: float) -> Patterns:
        """In the metres that a matrix (2, 2) leads to. Jitter must exceed `least_px` RMS, and a step twice that."""
        least = least_px * math.sqrt(abs(np.linalg.det(metres)))
        along, rest = find_steps(profiles.along.turned(metres), 2 * least)
        return cls(find_wave(rest, least), along, find_steps(profiles.across.turned(metres), 2 * least)[0])


def find_steps(profile: Profile, least: float) -> tuple[tuple[Step, ...], Profile]:
    """The jumps that are beyond chance and larger than `least`, by distance; and the profile without them."""
    found: list[Step] = []
    while len(found) < _MOST_STEPS and (candidates := list(_candidates(profile, least))):
        step = max(candidates, key=lambda each: each[0])[1]
        found.append(step)
        # The line that it crosses shows a part of it, which would be taken for two further steps.
        is_kept = np.argsort(np.argsort(np.abs(profile.distances - step.distance))) >= 2
        values = profile.values - np.outer(step.size, profile.distances > step.distance)
        profile = Profile(profile.distances[is_kept], values[:, is_kept], profile.variances[:, is_kept])
    return tuple(sorted(found, key=lambda step: step.distance)), profile


def runs_right_through(
    step: Step, distances: np.ndarray, others: np.ndarray, *, values: np.ndarray, weights: np.ndarray, side: float
) -> bool:
    """Whether each part of a step's line shows it. A patch of error can make a step in the mean of a whole line.

    Args:
        step: Of a profile.
        distances: (n,): of some samples, in that profile.
        others: (n,): their distances along its lines.
        values: (2, n).
        weights: (n,).
        side: That of one sample.
    """
    offsets = distances - step.distance
    is_near = (np.abs(offsets) > side / 2) & (np.abs(offsets) < _SIDES[0] * side)
    near = np.flatnonzero(is_near)
    shares = step.size @ values[:, near] / np.sum(step.size**2)
    for part in np.array_split(np.argsort(others[near]), _PARTS):
        before, after = (part[sign * offsets[near[part]] > 0] for sign in (-1, 1))
        if before.size and after.size:
            low, high = (np.average(shares[each], weights=weights[near[each]]) for each in (before, after))
            if high - low < 1 / 3:
                return False
    return True


def _candidates(profile: Profile, least: float) -> Iterator[tuple[float, Step]]:
    """Each with its squared score. A slope is fitted with each jump, so that no smooth bend passes for one."""
    for side in (each for each in _SIDES if 4 * each <= len(profile.distances)):
        sizes, variances = _jumps(profile, side, skipped=0)
        squares = np.sum(sizes**2 / variances, 0)
        # Where the profile is rougher than its errors say, as under jitter, a step must stand out from that.
        roughness = max(np.quantile(squares, 1 / 4) / _QUARTILE_Q, 1)
        is_peak = squares >= sliding_window_view(np.pad(squares, side), 2 * side + 1).max(1)
        peaks = np.flatnonzero(is_peak & (squares > roughness * _STEP_ERRORS**2))
        if peaks.size:
            sizes, variances = _jumps(profile, side, skipped=1)
        for at in peaks.tolist():
            distance = _edge(profile, at + side, sizes[:, at]) if np.hypot(*sizes[:, at]) > least else None
            if distance is not None:
                yield (
                    squares[at] / roughness,
                    Step(distance, sizes[:, at], math.sqrt(roughness * variances[:, at].sum())),
                )


def _edge(profile: Profile, line: int, size: np.ndarray) -> float | None:
    """The distance of a jump that lies just before this line. None if it spans over two, as a glacier's margin does."""
    length = math.hypot(*size)
    around = slice(line - 4, line + 4)
    projected = size @ profile.values / length
    slope = np.median(np.diff(projected[max(line - _SIDES[-1], 0) : line + _SIDES[-1]]))
    values, variance = (
        projected[around] - slope * np.arange(8),
        np.mean(size**2 @ profile.variances[:, around]) / length**2,
    )
    # Patches of error widen the lines' variances, and yet hardly differ from one line to the next.
    noise = min(math.sqrt(variance), 2 * float(robust_std(np.diff(projected, 2))) / math.sqrt(6))
    near, far = values[5] - values[2], values[7] - values[0]
    tolerance = length / 8 + 3 * math.sqrt(2) * noise
    if max(abs(near - length), abs(far - length)) > tolerance:
        return None
    beyond = np.clip(1 / 2 + (values[2:6] - values[[0, 1, 6, 7]].mean()) / length, 0, 1)  # each line's share
    return float(np.interp(5.5 - beyond.sum(), np.arange(8), profile.distances[around]))


def _jumps(profile: Profile, side: int, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    """In the middle of each window: the jump (2, windows) and its variance, without so many lines on either side."""
    distances, values, variances = (
        sliding_window_view(each, 2 * side, axis=-1) for each in (profile.distances, profile.values, profile.variances)
    )
    offsets = np.arange(2 * side) - side + 1 / 2
    weights = (np.abs(offsets) > skipped) / variances

    def centred(each: np.ndarray) -> np.ndarray:
        return each - np.sum(weights * each, -1, keepdims=True) / np.sum(weights, -1, keepdims=True)

    ramp, jump = centred(distances), centred(offsets > 0)
    jump -= ramp * np.sum(weights * ramp * jump, -1, keepdims=True) / np.sum(weights * ramp**2, -1, keepdims=True)
    information = np.sum(weights * jump**2, -1) + 1e-30
    return np.sum(weights * jump * values, -1) / information, 1 / information


def find_wave(profile: Profile, least: float) -> Wave | None:
    """What a cubic leaves of a profile, if that is over `least` RMS, and well beyond its noise or one clear tone."""
    distances = profile.distances
    if len(distances) < _LEAST_LINES:
        return None
    weights = 1 / (profile.variances + np.median(profile.variances, 1, keepdims=True)).sum(0)
    trend = np.polynomial.legendre.legvander(np.interp(distances, distances[[0, -1]], (-1, 1)), 3)
    left = replace(profile, values=_fitted(trend, profile.values, weights)[1])
    real, noise = left.mean_squares()
    # Patches of changed ground give a few slow swings by chance far more often than many quick ones.
    swings = len(distances) * np.diff(left.values).std(1) / (left.values.std(1) + 1e-30) / math.pi + 1
    is_plain = (real + noise > 2 * noise * chdtri(swings, _FALSE_ALARM) / swings).any()
    cycles = np.arange(1.5, len(distances) / 2, 1 / _OVERSAMPLING)
    even = np.linspace(distances[0], distances[-1], len(distances))
    spectra = np.fft.rfft(
        [np.interp(even, distances, each) for each in left.values * weights], _OVERSAMPLING * len(even)
    )
    power = np.sum(np.abs(spectra[:, np.rint(cycles * _OVERSAMPLING).astype(int)]) ** 2, 0)
    peak = cycles[power.argmax()]
    octave = power[(cycles > peak / 2) & (cycles < 2 * peak)]
    is_tone = peak >= _LEAST_CYCLES and power.max() > _TONE * np.median(octave)
    if not (is_plain or is_tone):
        return None

    def with_sine(frequency: float) -> tuple[np.ndarray, np.ndarray]:
        phases = 2 * math.pi * frequency * distances
        return _fitted(np.column_stack([np.cos(phases), np.sin(phases), trend]), profile.values, weights)

    around = (peak * (1 - 1 / len(even)) + np.linspace(-2, 2, 41) / _OVERSAMPLING) / np.ptp(distances)
    frequency = min(around, key=lambda each: np.sum(weights * with_sine(each)[1] ** 2))
    parameters, residuals = with_sine(frequency)
    sine, unexplained = parameters[:2], replace(profile, values=residuals).mean_squares()[0] * is_plain
    wave = Wave(np.sqrt(np.sum(sine**2, 0) / 2 + unexplained), float(1 / frequency), float(np.linalg.norm(sine, 2)))
    if unexplained.sum() > real.sum() / 2:
        wave = Wave(np.sqrt(real), None, None)
    return wave if math.hypot(*wave.rms) > least else None


def _fitted(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parameters (terms, 2) of a weighted fit, and its residuals (2, lines)."""
    roots = np.sqrt(weights)[:, None]
    parameters = np.linalg.lstsq(design * roots, values.T * roots)[0]
    return parameters, values - (design @ parameters).T
