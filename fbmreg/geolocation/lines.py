"""A product's samples, put in lines along its track and across it: what those show, and what they explain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fbmreg.datum.stripes import likely_angles, track_axes
from fbmreg.geolocation.direction import track_angles
from fbmreg.geolocation.patterns import Patterns, runs_right_through
from fbmreg.geolocation.profiles import Profiles
from fbmreg.geolocation.samples import Samples
from fbmreg.scenes.scene import Scene

_LEAST_BANDS = 4  # that lie apart across the track, for them to be jitter; a glacier or two may cross it as well


@dataclass(frozen=True)
class Lines:
    """How a product's samples are put in lines. The sides of a sample and of a matched pixel are in its own pixels."""

    product: Scene
    side_px: float
    matched_px: float

    @property
    def _usual_angle(self) -> float:
        return math.pi / 2 if self.product.is_raw and self.product.source.has_detectors_in_rows else 0.0

    def tracks(self, samples: Samples, errors: np.ndarray) -> list[float]:
        """The likely angles of the track, if the errors show stripes."""
        grid = self.product.record.grid
        low, high = (each + self._usual_angle for each in likely_angles(grid, grid.box))
        return track_angles(samples.moving, errors, samples.weights, self.side_px, (low, high))

    def patterns(
        self, samples: Samples, errors: np.ndarray, tracks: list[float], metres: np.ndarray, least_px: float
    ) -> tuple[Profiles | None, Patterns]:
        """Changed ground can line up too. So a track stands only if it shows a pattern, and else the columns serve."""

        def towards(angle: float) -> tuple[Profiles | None, Patterns]:
            profiles = self.profiles(samples, errors, angle)
            if profiles is None:
                return None, Patterns()
            found, axes = Patterns.of(profiles, metres, least_px), track_axes(samples.moving, angle)
            crosses = partial(
                runs_right_through, values=metres @ errors, weights=samples.weights.sum(0), side=self.side_px
            )
            along = tuple(step for step in found.along if crosses(step, *axes))
            return profiles, Patterns(
                found.wave, along, tuple(step for step in found.across if crosses(step, *axes[::-1]))
            )

        named = [each for each in map(towards, tracks) if any(each[1])]
        if named:
            return max(named, key=lambda each: (each[1].wave is not None, len(each[1].along + each[1].across)))
        profiles, patterns = towards(self._usual_angle)
        # Nothing has shown that a wave in these lines is more than patches, but a step is its own evidence.
        return profiles, patterns._replace(wave=None)

    def profiles(self, samples: Samples, values: np.ndarray, angle: float) -> Profiles | None:
        return Profiles.of(samples.moving, values, samples.weights, angle, self.side_px, self.matched_px)


def jittering_pieces(samples: Samples, labels: np.ndarray, lines: Lines, tolerance_px: float) -> np.ndarray:
    """The labels of the pieces that lie apart only as all other ground does that was seen at the same moment."""
    tracks = lines.tracks(samples, samples.misses) if labels.any() else []
    profiles = lines.profiles(samples, samples.misses, tracks[0]) if tracks else None
    if profiles is None:
        return np.empty(0, int)
    along = track_axes(samples.moving, profiles.angle)[0]
    expected = profiles.mean[:, None] + profiles.along.at(along)
    is_explained = np.hypot(*(samples.smooth_misses - expected)) < np.maximum(np.hypot(*expected) / 2, tolerance_px)
    # A band begins wherever the profile passes through its mean, as it does twice in each period.
    values = profiles.along.values
    swing = np.linalg.svd(values, full_matrices=False)[0][:, 0] @ values
    sides = np.sign(swing[np.abs(swing) > max(tolerance_px, swing.std()) / 2])
    if np.count_nonzero(np.diff(sides)) <= _LEAST_BANDS:
        return np.empty(0, int)
    is_jitter = np.bincount(labels, is_explained) > 3 / 4 * np.bincount(labels)
    return np.flatnonzero(is_jitter[1:]) + 1
