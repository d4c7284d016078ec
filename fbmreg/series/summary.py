"""The figures that a series is judged by, gathered from its cells as they are written."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.motion_summary import still_figures
from fbmreg.records.base import rounded
from fbmreg.records.stages import NoticeRecord
from fbmreg.records.tracked import SeriesDate, SeriesPair, SeriesSummary
from fbmreg.series.cells import VELOCITY_BANDS, CellValues, SeriesCells
from fbmreg.tracking.cells import in_metres

_MAP_SIDE = 600  # cells that are kept along the longer side
_ERRORS_KEPT = 200  # of each date in each tile
_CLEARLY = 6  # standard errors
_NOTABLE_BLUNDERS = 0.2  # the share of a pair's cells


class Tally:
    """What is kept of the cells: a thinned map of the velocity, and counts for each date and each pair."""

    def __init__(self, cells: SeriesCells) -> None:
        self.cells = cells
        network = cells.history.series.network
        self.thinning = math.ceil(max(cells.box.shape) / _MAP_SIDE)
        self.velocity = np.empty(
            (len(VELOCITY_BANDS), *(-(-side // self.thinning) for side in cells.box.shape)), np.float32
        )
        self._with_velocity = 0
        self._largest_speed = 0.0
        self._known = np.zeros(len(network.years), int)
        self._errors: list[np.ndarray] = []
        self._measured, self._blunders = np.zeros((2, len(network.ends)), int)

    def add(self, box: Box, values: CellValues) -> None:
        """`box` counts from the first cell."""
        step = self.thinning
        kept = values.velocity[:, -box.top % step :: step, -box.left % step :: step]
        row, col = math.ceil(box.top / step), math.ceil(box.left / step)
        self.velocity[:, row : row + kept.shape[1], col : col + kept.shape[2]] = kept
        errors = np.hypot(*values.history[2:])[:, np.isfinite(values.velocity[0])]
        self._with_velocity += errors.shape[1]
        self._largest_speed = float(np.fmax.reduce(values.velocity[4], None, initial=self._largest_speed))
        self._known += np.isfinite(errors).sum(1)
        self._errors.append(errors[:, :: math.ceil(box.area / _ERRORS_KEPT)].copy())
        self._measured += values.followed.measured
        self._blunders += values.followed.blunders

    @property
    def is_moving(self) -> np.ndarray:
        return self.velocity[4] > _CLEARLY * np.hypot(*self.velocity[2:4]) / math.sqrt(2)

    def summary(
        self,
        paths: Sequence[str],
        dates: Sequence[datetime],
        fingerprints: Sequence[str | None],
        unmatched: dict[tuple[int, int], str],
        is_stable_given: bool,
    ) -> SeriesSummary:
        """The first three are in the network's order, and `unmatched` says why each pair that failed did."""
        history = self.cells.history
        network = history.series.network
        order = np.argsort(network.years)
        places = np.argsort(order)
        count = max(self._with_velocity, 1)
        shares = {
            tuple(ends): (measured / count, blunders / max(measured, 1))
            for ends, measured, blunders in zip(network.ends.tolist(), self._measured, self._blunders, strict=True)
        }
        pairs = [
            SeriesPair(
                ends=tuple(sorted(places[list(ends)].tolist())),
                measured=rounded(each[0]),
                contradicted=rounded(each[1]),
            )
            for ends, each in (dict.fromkeys(unmatched, (0, 0)) | shares).items()
        ]
        images = []
        for date, known, errors in zip(order.tolist(), self._known, np.concatenate(self._errors, 1), strict=True):
            errors = errors[np.isfinite(errors)]
            linked = int((network.ends == date).sum())
            cause = unmatched.get((0, date), "").partition("; ")[0]  # without the advice, which is for a pair
            apart = f"it matches neither its neighbours nor the reference, as when it is all cloud ({cause})"
            images.append(
                SeriesDate(
                    path=paths[date],
                    date=dates[date],
                    fingerprint=fingerprints[date],
                    pairs=linked,
                    measured=round(known / count, 4),
                    median_error=rounded(np.median(errors)) if errors.size else None,
                    message="" if known else "it shows too little of the still ground" if linked else apart,
                )
            )
        speeds = self.velocity[4]
        is_measured = np.isfinite(speeds)
        notices = [*history.notices, *_about_dates(images), *_about_pairs(pairs, images)]
        still = None
        if history.still.size:
            matrices = east_and_north(self.cells.reference, self.cells.region, history.still)
            mean, variances = in_metres(matrices, *history.still_velocity)
            still = still_figures(mean, np.sqrt(variances), is_stable_given, history.still_share)
        return SeriesSummary(
            unit=self.cells.unit,
            reference=places[0],
            dates=images,
            pairs=sorted(pairs, key=lambda each: each.ends),
            measured=round(self._with_velocity / self.cells.box.area, 4),
            moving_share=round(self.is_moving.sum() / is_measured.sum(), 4),
            median_speed=rounded(np.median(speeds[self.is_moving])) if self.is_moving.any() else None,
            largest_speed=rounded(self._largest_speed),
            median_error=rounded(np.median(np.hypot(*self.velocity[2:4])[is_measured])),
            still=still,
            warnings=[notice.text for notice in notices],
            notices=[NoticeRecord(code=notice.code, text=notice.text) for notice in notices],
        )


def _about_dates(dates: Sequence[SeriesDate]) -> Iterator[Notice]:
    for each in dates:
        if each.message:
            yield Notice(Code.DATE_NOT_MEASURED, f"{each.name}, of {each.date:%Y-%m-%d}, is left empty: {each.message}")
    if partly := [each for each in dates if each.has_gaps and not each.message]:
        worst = min(partly, key=lambda each: each.measured)
        seen = f"{len(partly)} date(s) have gaps, as cloud leaves"
        yield Notice(
            Code.DATE_PARTLY_MEASURED, f"{seen}; {worst.name} was measured on {worst.measured:.0%} of the cells"
        )


def _about_pairs(pairs: Sequence[SeriesPair], dates: Sequence[SeriesDate]) -> Iterator[Notice]:
    if disputed := [each for each in pairs if each.contradicted > _NOTABLE_BLUNDERS]:
        worst = max(disputed, key=lambda each: each.contradicted)
        names = " with ".join(dates[end].name for end in worst.ends)
        seen = f"loops contradict much of {len(disputed)} pair(s), and {worst.contradicted:.0%} of {names}"
        yield Notice(Code.LINK_DISPUTED, f"{seen}; those cells lost their weight, and the errors allow for that")
