"""A mapping for every band: the bands are linked to each other, and adjusted onto the one that was matched."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.coarse_stage.locate import locate
from fbmreg.errors import RegistrationError
from fbmreg.fine_stage.matching import MatchOptions, match
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.fitting.fit import FitOptions, MappingFit, fit_tie_points
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.image import Image
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.network.adjustment import Adjustment
from fbmreg.network.growth import Attempt, grow
from fbmreg.network.links import Link, Node
from fbmreg.pipeline.assess import rounded
from fbmreg.records.mapping import BandRecord, PolynomialRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import LATEST_FORMAT_VERSION
from fbmreg.scenes.band_windows import MOST_WHOLE_BANDS, band_images
from fbmreg.scenes.scene import Scene
from fbmreg.scenes.solutions import Solution
from fbmreg.sensor.sampling import OWN_PIXELS

_ALL_FRAGMENTS, _FRAGMENTS = 25_000, (100, 900)  # shared among the bands, within these limits for each
_MARGIN = 10  # pixels around a cluster that its search reaches
_LONG_LINKS = 8  # every so many bands, one is linked this far on, and to the matched band
_LEAST_MATCHED = 0.25  # of the fragments; fewer may be the edge of an offset that lies beyond their search
_SETTLED_PX = 0.5
# In moving pixels.
_NOISY_PX = 0.3  # a band that is measured no better borrows from its neighbours
_BORROWED_PX = 0.1  # the least that a band may differ from the one it borrows from
# All fragments of all links lie at about one fraction of a pixel, so no loop shows their pixel-locking bias. A second
# run on the output does: `scripts/benchmark_networks.py --only real_bands`.
_LOCKING_PX = 0.03
_MOST_NAMED = 8


def with_each_band(solution: Solution, scene: Scene, settings: Settings, workers: Workers) -> Solution:
    """Measure where each band of the moving image lies in the band that was matched.

    Args:
        solution: The registration of that band.
        scene: The moving image.
        settings: For the fill value, the fragments and the search.
        workers: The threads to match on.

    Returns:
        The solution, with a record of every band and any warnings about them.
    """
    if scene.raster.dataset.count == 1:
        return solution
    matched, box = scene.unmasked.index, scene.raster.grid.box
    indices = [matched, *(index for index in _usable(scene) if index != matched)]
    most = int(np.clip(_ALL_FRAGMENTS / len(indices), *_FRAGMENTS))
    clusters = Tiling(scene.image, scene.image, IDENTITY, box, settings.fragment_px).even(most)
    positions = np.array([fragment.middle for each in clusters for fragment in each.fragments]).T
    images = band_images(scene, indices, [each.box.grown(_MARGIN) for each in clusters], settings.nodata)
    linker, distances = _Linker(images, positions, settings), np.abs(np.subtract.outer(indices, indices)).astype(float)
    is_blank = [_is_blank(image, [each.box for each in clusters]) for image in images]
    distances[is_blank], distances[:, is_blank] = np.inf, np.inf
    np.fill_diagonal(distances, np.inf)
    planned = _planned([node for node in np.argsort(indices).tolist() if not is_blank[node]])
    adjustment = grow(
        [Node(box)] * len(indices), planned, distances, lambda wanted: workers.map("Linking bands", linker.link, wanted)
    )
    bands = _records(solution, scene, indices, adjustment)
    mapping = solution.mapping.model_copy(update={"bands": bands})
    warnings = solution.warnings + _warnings(bands, [scene.bands[index].name for index in indices], adjustment, scene)
    return solution.model_copy(
        update={"format_version": LATEST_FORMAT_VERSION, "mapping": mapping, "warnings": warnings}
    )


def _usable(scene: Scene) -> list[int]:
    return [index for index, band in scene.bands.items() if band.use != "empty" and index != scene.raster.alpha]


def _is_blank(image: Image, boxes: Sequence[Box]) -> bool:
    parts = (image.read(box) for box in boxes)
    return not any(np.fmax.reduce(part, None) > np.fmin.reduce(part, None) for part in parts)


def _planned(order: list[int]) -> list[Attempt]:
    """Each band with the next, and longer links that close loops and keep small errors from adding up."""
    step = 1 if len(order) <= MOST_WHOLE_BANDS else _LONG_LINKS
    pairs = [*pairwise(order), *pairwise(order[::2])]
    pairs += [
        *pairwise(order[1::_LONG_LINKS]),
        *((0, node) for node in order[::step]),
    ]
    return [Attempt.of(*pair) for pair in pairs]


@dataclass(frozen=True)
class _Linker:
    images: Sequence[Image]
    positions: np.ndarray
    settings: Settings

    def link(self, attempt: Attempt) -> Link | None:
        """Bands lie within a few pixels of each other, unless each has its own lens. Then they are searched for."""
        if not attempt.is_thorough:
            with suppress(RegistrationError):
                return self._from(attempt, Mapping(IDENTITY))
        if self._can_search:
            with suppress(RegistrationError):
                return self._from(attempt, self._search(attempt))
        return None

    @property
    def _can_search(self) -> bool:
        """Of a larger cube, only some windows were read."""
        return len(self.images) <= MOST_WHOLE_BANDS

    def _search(self, attempt: Attempt) -> Mapping:
        _, verdict = locate(
            self.images[attempt.first],
            self.images[attempt.second],
            Mapping(IDENTITY),
            samplings=(OWN_PIXELS, OWN_PIXELS),
            guided=False,
            relief=None,
            features=self.settings.features,
            search_px=self.settings.search_px,
            is_thorough=attempt.is_thorough,
            rng=np.random.default_rng(self.settings.seed),
            workers=Workers(1),
        )
        return verdict.mapping

    def _from(self, attempt: Attempt, start: Mapping) -> Link:
        fit = self._fit(attempt, start)
        if rms((fit.mapping.forward(self.positions) - start.forward(self.positions)) ** 2) > _SETTLED_PX:
            fit = self._fit(attempt, fit.mapping)
        used = fit.points[fit.points.inliers]
        if len(used) < _LEAST_MATCHED * len(fit.points) and start.correction is IDENTITY and self._can_search:
            raise RegistrationError("too few fragments match")
        errors = fit.errors_at(used.moving)
        return Link.of(
            attempt[:2],
            fit.mapping,
            used,
            rms(errors.sampling),
            rms(errors.bias + errors.shared),
            rms(errors.structure),
        )

    def _fit(self, attempt: Attempt, start: Mapping) -> MappingFit:
        target, source = self.images[attempt.first], self.images[attempt.second]
        options = MatchOptions(fragment_px=self.settings.fragment_px, blur_px=(self.settings.blur_px,) * 2)
        points = match(target, source, start, self.positions, options, Workers(1))
        rigid = FitOptions("auto", source.box, options.search_px, still_only=True)
        return fit_tie_points(points, start, rigid, np.random.default_rng(self.settings.seed))


def _records(solution: Solution, scene: Scene, indices: list[int], adjustment: Adjustment) -> list[BandRecord]:
    """A band that was not measured takes its nearest neighbour's offset. Its error allows for a step to the other's."""
    box = scene.raster.grid.box
    points, level = box.lattice(9).reshape(2, -1), solution.mapping.without_relief().level
    found: dict[int, tuple[Polynomial, float]] = {indices[0]: (IDENTITY, 0.0)}
    for node, image in adjustment.images.items():
        if (error := rms(image.variances(points))) < _NOISY_PX:
            degree = 1 if image.mapping.correction.degree == 1 and image.mapping.field is None else 3
            offset = Polynomial.through(points, image.mapping.forward(points), degree)
            locking = _LOCKING_PX * rms(np.sin(2 * np.pi * (offset(points) - points)) ** 2)
            found[indices[node]] = offset, math.hypot(error, locking)
    records = []
    for index in scene.raster.dataset.indexes:
        lender = min(found, key=lambda other: (abs(other - index), other))
        offset, error = found[lender]
        if lender != index:
            beside = [
                pick(side)
                for pick, side in ((max, [k for k in found if k < index]), (min, [k for k in found if k > index]))
                if side
            ]
            others = beside if len(beside) > 1 else found  # beyond the last measured band, any offset is possible
            error = math.hypot(
                error, _BORROWED_PX, max(rms((found[other][0](points) - offset(points)) ** 2) for other in others)
            )
        shift, about = level.forward(offset(box.middle)) - level.forward(box.middle), scene.bands.get(index)
        records.append(
            BandRecord(
                name=about.name if about else str(index),
                wavelength_nm=about.wavelength_nm if about else None,
                offset=PolynomialRecord.of(offset),
                shift_px=shift.round(4).tolist(),
                rms_px=rounded(math.hypot(solution.accuracy.model_rms_px, error * level.pixel_size(box.middle))),
                borrowed_from=None if lender == index else lender,
            )
        )
    return records


def _warnings(bands: list[BandRecord], names: list[str], adjustment: Adjustment, scene: Scene) -> list[str]:
    warnings = []
    usable = _usable(scene)
    if borrowers := [band for index, band in enumerate(bands, 1) if band.borrowed_from and index in usable]:
        warnings.append(
            f"{_listed([band.name for band in borrowers])} could not be matched, and took the mapping of the nearest "
            f"band that could; that may be off by {max(band.rms_px for band in borrowers):.2g} px"
        )
    for links, outcome in ((adjustment.dropped, "left out"), (adjustment.disputed, "counted in the errors")):
        if links:
            pairs = [f"{names[link.target]} with {names[link.source]}" for link in links]
            warnings.append(f"the match of {_listed(pairs)} contradicts those of other bands, and was {outcome}")
    return warnings


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"band{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
