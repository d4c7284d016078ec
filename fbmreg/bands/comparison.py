"""A quick look at whether two bands lie on each other: one step of the dense score, in a few windows.

It takes a few milliseconds, so every band of a cube gets one. It can find that two bands agree, or nearly do. The
others are left to the pipeline.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft
from scipy.special import chdtri, fdtrc

from fbmreg.estimators.pair import DEFAULT_BLUR_PX
from fbmreg.field.filters import RADIUS, Correlation, Filters, Texture
from fbmreg.field.score import BLOCK, INFORMATION, LIKENESS, MARGIN, SCORE, WhitenedPair
from fbmreg.field.whitening import Whitened, whiten
from fbmreg.fitting.models import Model
from fbmreg.geometry.pixels import Box, centres

SCORED = 32  # the side of a window's middle, which is four squares of about a fragment's size
SIDE = SCORED + 2 * MARGIN
TOGETHER_PX = 0.025  # bands that lie no farther apart share a mapping, however well that is known

_ONE_STEP_PX = 0.25  # within which the score is linear
_CLEAR_PEAK = 6.0  # standard deviations of a window's correlations; chance reaches about 4
_STANDS_OUT = 1.5  # the peak of all windows together, over the highest that is not beside it
_MOST_ELSEWHERE = 0.1  # the share of the windows with a clear peak that may have it off the middle
# Where bands differ in what they show, the squares of a window err alike. So its mean scatters up to this many times
# as much, in variance, as their differences lead one to expect.
_BY_UNLIKE = 2.0


@cache
def usual_filters() -> Filters:
    """Of two like images of ordinary ground, which serve where nothing is known of a band yet."""
    texture = Texture(0.5, 1.0, DEFAULT_BLUR_PX, 0.02)
    return Filters.of(texture, texture, Correlation(0.9, 0.8))


@dataclass(frozen=True)
class Detail:
    """A band's whitened windows, side by side as (`SIDE`, windows × `SIDE`), and the spectrum of each."""

    whitened: Whitened
    spectra: np.ndarray

    @classmethod
    def of(cls, windows: np.ndarray) -> Detail:
        """From float32 values (windows, `SIDE`, `SIDE`), which vary by about 1 from pixel to pixel."""
        whitened = whiten(np.hstack(list(windows)), usual_filters().reference)
        apart = whitened.detail.reshape(SIDE, -1, SIDE).swapaxes(0, 1)
        # A window's rim shows the step to the next window, and every band has that in the same place.
        return cls(whitened, fft.rfft2(apart[:, RADIUS + 1 : -RADIUS - 1, RADIUS + 1 : -RADIUS - 1], (SIDE, SIDE)))

    def joined(self, other: Detail, share: float) -> Detail:
        """With a share of another's, which may be negative, and brought back to a variance of 1."""
        detail = (1 - abs(share)) * self.whitened.detail + share * other.whitened.detail
        present = np.maximum(self.whitened.present, other.whitened.present)
        gain = np.sqrt(present.sum() / np.vdot(detail, detail))
        spectra = (1 - abs(share)) * gain * self.spectra + share * gain * other.spectra
        return Detail(Whitened(detail * gain, present), spectra)


@dataclass(frozen=True)
class Comparison:
    """How a band lies on another. Lengths are in the windows' pixels.

    Attributes:
        is_near: Whether it was found within about two pixels.
        agrees: Whether it was found in place, with no displacement that is both certain and over `TOGETHER_PX`.
        parameters: Of the affine that takes its pixels to the other's, if one step is enough to find that.
        variance: The mean squared error of that.
        correlation: Of their detail.
        scatter_px: The RMS error of one square's displacement.
    """

    is_near: bool
    agrees: bool = False
    parameters: np.ndarray | None = None
    variance: float = math.inf
    correlation: float = 0.0
    scatter_px: float = math.inf


class Comparer:
    """`model` is the affine whose parameters a comparison gives."""

    def __init__(self, middles: np.ndarray, false_alarm: float) -> None:
        """For windows with these middles (2, n), and this chance that each test takes noise for a displacement."""
        self._false_alarm = false_alarm
        self.model = Model("affine", Box.around(middles, SCORED / 2))
        quarters = (centres(Box(0, 0, 2, 2)).reshape(2, 1, 4) - 1) * SCORED / 2
        self._design = self.model.design((middles[..., None] + quarters).reshape(2, -1)).reshape(-1, 4, 2, 6)
        self._squares = np.einsum("wqap,wqar->pr", self._design, self._design) / (4 * middles.shape[1])
        blocks = Box(0, 0, (middles.shape[1] * SIDE - 2 * MARGIN) // BLOCK, SCORED // BLOCK)
        steps = np.broadcast_to(np.array([1, 0, 0, 1])[:, None, None], (4, *blocks.shape))
        self._in_place = np.concatenate([centres(blocks) * BLOCK + MARGIN, steps]).astype(np.float32)
        self._is_scored = np.indices(blocks.shape)[1] % (SIDE // BLOCK) < SCORED // BLOCK

    def mean_square(self, parameters: np.ndarray) -> np.ndarray:
        """Over the windows, of the displacement that affines (..., 6) give."""
        return np.sum(parameters @ self._squares * parameters, -1)

    def __call__(self, known: Detail, band: Detail) -> Comparison:
        is_near, is_in_place = _peak(known, band)
        if not is_in_place:
            return Comparison(is_near)
        score, information, correlation = self._terms(known, band)
        normal = np.einsum("wqap,wqab,wqbr->pr", self._design, information, self._design, optimize=True)
        inverse = np.linalg.inv(normal)
        step = inverse @ np.einsum("wqap,wqa->p", self._design, score)
        left = score - (information @ (self._design @ step)[..., None])[..., 0]
        # An analysis of variance: what the four squares of a window share, against what they do not.
        windows = int(score.any((1, 2)).sum())
        shared = _chi_square(left.sum(1), information.sum(1))
        freedom = max(2 * windows - 6, 1), 6 * max(windows, 1)
        between, within = shared / freedom[0], max(_chi_square(left, information) - shared, 1e-12) / freedom[1]
        factor = float(max(between, within))
        bound = 4 * windows / np.einsum("wqaa->", information)  # of a window's mean squared error
        local_px, size_px = math.sqrt((factor - within) * bound), math.sqrt(self.mean_square(step))
        is_bent = between > _BY_UNLIKE * within and fdtrc(*freedom, between / within) < self._false_alarm
        is_displaced = step @ normal @ step > factor * chdtri(len(step), self._false_alarm)
        if max(size_px, local_px * is_bent) > _ONE_STEP_PX:
            return Comparison(is_near)
        agrees = max(size_px * is_displaced, local_px * is_bent) <= TOGETHER_PX
        variance = factor * float(np.trace(inverse @ self._squares))
        variance += local_px**2 * is_bent
        return Comparison(is_near, bool(agrees), -step, float(variance), correlation, math.sqrt(4 * within * bound))

    def _terms(self, known: Detail, band: Detail) -> tuple[np.ndarray, np.ndarray, float]:
        """Each square's score (windows, 4, 2) and information (windows, 4, 2, 2), and the correlation of them all."""
        pair = WhitenedPair.of_whitened(known.whitened, band.whitened, usual_filters())
        terms = pair.terms(self._in_place, self._is_scored)[:, self._is_scored]
        half = SCORED // BLOCK // 2
        sums = terms.reshape(len(terms), 2, half, -1, 2, half).sum((2, 5), float).transpose(0, 2, 1, 3)
        sums = sums.reshape(len(terms), -1, 4)
        information = np.moveaxis(sums[INFORMATION][[[0, 1], [1, 2]]], (0, 1), (2, 3)) + 1e-6 * np.eye(2)
        mixed, first, second, _ = sums[LIKENESS].sum((1, 2))
        return np.moveaxis(sums[SCORE], 0, -1), information, float(mixed / np.sqrt(first * second + 1e-12))


def _chi_square(score: np.ndarray, information: np.ndarray) -> float:
    return float(np.sum(score * np.linalg.solve(information, score[..., None])[..., 0]))


def is_near(first: Detail, second: Detail) -> bool:
    """Whether they correlate best within about two pixels."""
    return _peak(first, second)[0]


def likeness(first: Detail, second: Detail) -> float:
    """How far the peak of their correlation stands out, wherever it lies. Its sign may differ from window to window."""
    squares = _squared_correlations(first, second).mean(0)
    return float(squares.max() - squares.mean())


def _squared_correlations(first: Detail, second: Detail) -> np.ndarray:
    """(windows, `SIDE`, `SIDE`), by lag, with a mean of 1 in each window."""
    squares = fft.irfft2(first.spectra * second.spectra.conj(), (SIDE, SIDE)) ** 2
    return squares / (squares.mean((1, 2), keepdims=True) + np.float32(1e-30))


def _peak(known: Detail, band: Detail) -> tuple[bool, bool]:
    """Whether the two correlate best within two pixels, and whether they do so in place all over the ground.

    The score alone would not tell: it is zero at a trough too, and where they do not match at all.
    """
    squares = _squared_correlations(known, band)
    excess = squares.mean(0) - squares.mean()
    lags = np.abs(fft.fftfreq(SIDE, 1 / SIDE))
    is_beside = np.maximum.outer(lags, lags) <= 2
    is_near = bool(excess[is_beside].max() > _STANDS_OUT * excess[~is_beside].max())
    each = squares.reshape(len(squares), -1)
    peaks = each.argmax(1)[each.max(1) > _CLEAR_PEAK**2]
    is_everywhere = bool(np.count_nonzero(peaks) <= _MOST_ELSEWHERE * len(peaks))
    return is_near, is_near and not excess.argmax() and is_everywhere
