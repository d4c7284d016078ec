"""A mapping for every band: the bands are linked to each other, and adjusted onto the one that was matched."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fbmreg._runtime.workers import Workers
from fbmreg.bands.images import band_images
from fbmreg.bands.linking import Linker, plan, settings_between_bands
from fbmreg.fine_stage.matching import MatchOptions
from fbmreg.fine_stage.tiling import Tiling
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.band_offset import BandOffset
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.transforms import IDENTITY, Polynomial
from fbmreg.network.adjustment import Adjustment
from fbmreg.network.growth import grow
from fbmreg.network.links import Node
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.fragments.refine import suited_to_estimator
from fbmreg.records.base import rounded
from fbmreg.records.mapping import BandRecord, PolynomialRecord
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scene

_ALL_FRAGMENTS = 25_000  # shared among the bands
_FRAGMENTS = (100, 900)  # within these limits for each
_MARGIN = 10  # pixels around a cluster that its search reaches
# In moving pixels.
_NOISY_PX = 0.3  # a band that is measured no better borrows from its neighbours
_BORROWED_PX = 0.1  # the least that a band may differ from the one it borrows from
# All fragments of all links lie at about one fraction of a pixel, so no loop shows their pixel-locking bias. A second
# run on the output does: `scripts/benchmark networks-bands`.
_LOCKING_PX = 0.03
_DEGREES = (1, 3, 5, 7, 9)  # of an offset: the lowest that follows what was measured
_MOST_NAMED = 8


def with_each_band(found: Registration, scene: Scene, workers: Workers) -> Registration:
    """Measure where each band of the moving image lies in the band that was matched.

    Args:
        found: The registration of that band. Its settings give the fill value, the estimator and the search.
        scene: The moving image.
        workers: The threads to match on.

    Returns:
        The registration, with every band's offset and any warnings about them.
    """
    if scene.raster.dataset.count == 1:
        return found
    box = scene.raster.grid.box
    indices = list(dict.fromkeys([scene.unmasked.index, *_usable(scene)]))
    most = int(np.clip(_ALL_FRAGMENTS / len(indices), *_FRAGMENTS))
    settings = settings_between_bands(found.settings).model_copy(update={"max_fragments": most})
    settings = suited_to_estimator(settings, box.area)
    masked = scene.masking.image
    clusters = Tiling(masked, masked, IDENTITY, box, settings.fragment_px).even(settings.max_fragments)
    positions = np.array([fragment.middle for each in clusters for fragment in each.fragments]).T
    images = band_images(scene, indices, [each.box.grown(_MARGIN) for each in clusters], settings.nodata)
    is_blank = np.array([_is_blank(image, [each.box for each in clusters]) for image in images])
    distances = np.where(is_blank | is_blank[:, None], np.inf, np.abs(np.subtract.outer(indices, indices)))
    np.fill_diagonal(distances, np.inf)
    planned = plan([node for node in np.argsort(indices).tolist() if not is_blank[node]])
    match = Linker(
        images, lambda k: band_images(scene, [indices[k]], [], settings.nodata)[0], positions, settings, workers
    )
    adjustment = grow([Node(box)] * len(indices), planned, distances, match)
    bands = _records(found, scene, _measured(indices, adjustment, box))
    notices = _notices(bands, [scene.bands[index].name for index in indices], adjustment, scene)
    return replace(found, bands=bands, notices=(*found.notices, *notices))


def _usable(scene: Scene) -> list[int]:
    return [
        index for index, band in scene.bands.items() if band.use not in ("empty", "bad") and index != scene.raster.alpha
    ]


def _is_blank(image: Image, boxes: Sequence[Box]) -> bool:
    parts = (image.read(box) for box in boxes)
    return not any(np.fmax.reduce(part, None) > np.fmin.reduce(part, None) for part in parts)


def _measured(indices: list[int], adjustment: Adjustment, box: Box) -> dict[int, tuple[Polynomial, float]]:
    """By its index, the offset of each band that was measured well enough, and its RMS error in moving pixels."""
    points = box.lattice(33).reshape(2, -1)
    measured = {indices[0]: (IDENTITY, 0.0)}
    for node, image in adjustment.images.items():
        if (error := rms(image.variances(points))) < _NOISY_PX:
            targets = image.mapping.forward(points)
            for degree in _DEGREES:
                offset = Polynomial.through(points, targets, degree)
                if (misfit := rms((offset(points) - targets) ** 2)) < max(error, _LOCKING_PX):
                    break
            locking = _LOCKING_PX * rms(np.sin(2 * np.pi * (offset(points) - points)) ** 2)
            measured[indices[node]] = offset, math.hypot(error, locking, misfit)
    return measured


def _records(found: Registration, scene: Scene, measured: dict[int, tuple[Polynomial, float]]) -> list[BandRecord]:
    """A band that was not measured takes its nearest neighbour's offset. Its error allows for a step to the other's."""
    box = scene.raster.grid.box
    points = box.lattice(9).reshape(2, -1)
    level = found.mapping.level
    records = []
    for index in scene.raster.dataset.indexes:
        lender = min(measured, key=lambda other: (abs(other - index), other))
        offset, error = measured[lender]
        if lender != index:
            below = [other for other in measured if other < index]
            above = [other for other in measured if other > index]
            others = [max(below), min(above)] if below and above else measured
            step = max(rms((measured[other][0](points) - offset(points)) ** 2) for other in others)
            # Beyond the last measured band, another detector may begin, farther off than fragments are searched.
            is_unbounded = not (below and above) and index in _usable(scene)
            error = math.hypot(error, MatchOptions.search_px if is_unbounded else _BORROWED_PX, step)
        about = scene.bands.get(index)
        records.append(
            BandRecord(
                name=about.name if about else str(index),
                wavelength_nm=about.wavelength_nm if about else None,
                offset=PolynomialRecord(**BandOffset(offset).stored()),
                shift_px=(level.forward(offset(box.middle)) - level.forward(box.middle)).round(4).tolist(),
                rms_px=rounded(math.hypot(found.accuracy.model_rms_px, error * level.pixel_size(box.middle))),
                borrowed_from=None if lender == index else lender,
            )
        )
    return records


def _notices(bands: list[BandRecord], names: list[str], adjustment: Adjustment, scene: Scene) -> Iterator[Notice]:
    usable = _usable(scene)
    if borrowers := [band for index, band in enumerate(bands, 1) if band.borrowed_from and index in usable]:
        yield Notice(
            Code.BAND_NOT_MATCHED,
            f"{_listed([band.name for band in borrowers])} could not be matched, and took the mapping of the nearest "
            f"band that could; that may be off by {max(band.rms_px for band in borrowers):.2g} px",
        )
    for code, links, outcome in (
        (Code.LINK_DROPPED, adjustment.dropped, "left out"),
        (Code.LINK_DISPUTED, adjustment.disputed, "counted in the errors"),
    ):
        if pairs := [f"{names[each.target]} with {names[each.source]}" for each in links]:
            yield Notice(code, f"the match of {_listed(pairs)} contradicts those of other bands, and was {outcome}")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"band{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
