"""The registration of one band, made one of every band: their mappings, the worst one's error, and any warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fbmreg._runtime.workers import Workers
from fbmreg.bands.places import Alignment, Placed
from fbmreg.fine_stage.matching import MatchOptions
from fbmreg.fine_stage.verified import VerifiedGround
from fbmreg.fitting.uncertainty import rms
from fbmreg.geometry.band_offset import BandOffset
from fbmreg.notices import Code, Notice
from fbmreg.pipeline.bands.align import align_bands
from fbmreg.records.bands import BandCheck, OtherGrid
from fbmreg.records.base import rounded
from fbmreg.records.mapping import BandRecord
from fbmreg.results.budget import with_bands
from fbmreg.results.registration import Registration
from fbmreg.scenes.scene import Scene, Scenes

_BORROWED_PX = 0.1  # the least that a band may differ from the one it borrows from, in its own pixels
_NOTABLE_PX = 0.3  # most sensors keep their bands within this
_MOST_NAMED = 8


def covering_bands(
    found: Registration, scenes: Scenes, workers: Workers, alignments: Sequence[Alignment]
) -> Registration:
    """Give a registration what is known of the moving image's other bands.

    Args:
        found: Of the matched band.
        scenes: The two images.
        workers: The threads to work on.
        alignments: Of its bands. If there are none, they are measured now, at the registration's tie points.
    """
    scene, rasters = scenes.moving, measured_bands(found, scenes, workers, alignments)
    if found.settings.each_band is False:
        return replace(found, notices=(*found.notices, *_about_bands_apart(rasters)))
    measured = [(raster, index, band) for raster in rasters for index, band in raster.measured.items()]
    errors = {raster.name(index): band.error_px for raster, index, band in measured}
    farthest_px = max(band.size_px for *_, band in measured)
    # A band that shows something, and was not found, is likely to lie as far off as the others.
    unmatched = [raster.name(index) for raster in rasters for index in raster.unmatched]
    errors |= dict.fromkeys(unmatched, farthest_px)
    worst = max(errors, key=errors.__getitem__)
    main, *others = rasters
    check = BandCheck(
        count=sum(len(raster.indices) for raster in rasters),
        measured=len(measured),
        apart=sum(band.size_px > 0 for *_, band in measured),
        farthest_px=rounded(farthest_px * main.scale),
        worst=worst,
        unmeasured=main.unmeasured,
        unmatched=unmatched,
        other_grids=[
            OtherGrid(file=name, bands=each.records(), unmeasured=each.unmeasured)
            for name, each in zip(scene.names_of_other_grids, others, strict=True)
        ],
    )
    has_own = any(band.offset for band in main.measured.values()) and len(main.indices) > 1
    accuracy, error_map = with_bands(found.accuracy, found.error_map, errors[worst] * main.scale)
    return replace(
        found,
        accuracy=accuracy,
        error_map=error_map,
        bands=main.records() if has_own else None,
        band_check=check,
        notices=(*found.notices, *_about_unmeasured(rasters)),
    )


@dataclass(frozen=True)
class BandsOnGrid:
    """The bands on one grid. Lengths are in the matched band's pixels, but for those of the records."""

    found: Registration
    scene: Scene
    alignment: Alignment | None

    @property
    def scale(self) -> float:
        """The side of such a pixel, in the reference's."""
        return self.found.mapping.pixel_size(self.found.moving.grid.box.middle)

    @property
    def indices(self) -> list[int]:
        return [index for index in self.scene.raster.dataset.indexes if index != self.scene.raster.alpha]

    def name(self, index: int) -> str:
        return self.scene.bands[index].name if index in self.scene.bands else str(index)

    def is_good(self, index: int) -> bool:
        return index in self.scene.bands and self.scene.bands[index].use == "good"

    @cached_property
    def measured(self) -> dict[int, Placed]:
        if self.alignment:
            return self.alignment.bands(is_each_own=bool(self.found.settings.each_band))
        is_matched = self.scene.record.band == self.found.moving.band
        return {self.scene.unmasked.index: Placed(None, 0, 0)} if is_matched else {}

    @property
    def unmeasured(self) -> list[int]:
        return [index for index in self.indices if index not in self.measured]

    @property
    def unmatched(self) -> list[int]:
        shown = self.alignment.unmatched if self.alignment else []
        return [index for index in shown if self.is_good(index)]

    def records(self) -> list[BandRecord]:
        level, middle = self.found.mapping.level, self.found.moving.grid.box.middle
        records = []
        for index in self.scene.raster.dataset.indexes:
            lender, band = (None, self.measured[index]) if index in self.measured else self.borrowed(index)
            offset, about = band.offset or BandOffset(), self.scene.bands.get(index)
            records.append(
                BandRecord(
                    name=self.name(index),
                    wavelength_nm=about.wavelength_nm if about else None,
                    **offset.stored(),
                    shift_px=(level.forward(offset(middle)) - level.forward(middle)).round(4).tolist(),
                    rms_px=rounded(math.hypot(self.found.accuracy.model_rms_px, band.error_px * self.scale)),
                    borrowed_from=lender,
                )
            )
        return records

    def borrowed(self, index: int) -> tuple[int | None, Placed]:
        """The nearest band that was measured, and its offset. The error allows for a step to that on the other side."""
        measured, points = self.measured, self.found.moving.grid.box.lattice(9).reshape(2, -1)
        if not measured:
            return None, Placed(None, MatchOptions.search_px, 0)
        lender = min(measured, key=lambda other: (abs(other - index), other))
        below, above = [other for other in measured if other < index], [other for other in measured if other > index]
        is_between = bool(below and above) and index not in self.unmatched
        places = {other: (measured[other].offset or BandOffset())(points) for other in measured}
        others = [max(below), min(above)] if is_between else measured
        step_px = max(rms((places[other] - places[lender]) ** 2) for other in others)
        # Beyond the last measured band, another detector may begin, farther off than fragments are searched.
        least_px = _BORROWED_PX if is_between or index not in self.scene.pictures else MatchOptions.search_px
        return lender, replace(measured[lender], error_px=math.hypot(measured[lender].error_px, least_px, step_px))


def measured_bands(
    found: Registration, scenes: Scenes, workers: Workers, alignments: Sequence[Alignment]
) -> list[BandsOnGrid]:
    """The moving image's bands, the matched one's grid first. The arguments are as for `covering_bands`."""
    settings, fit, scene = found.settings, found.fit, scenes.moving
    if not alignments and settings.each_band is not False and scene.shading is None:
        side_px = (fit.fragment_px or settings.fragment_px) * max(
            1 / found.mapping.pixel_size(scene.record.box.middle), 1
        )
        ground = VerifiedGround.of(found.points, side_px, scenes.may_be_of_one_day)
        alignments = align_bands(scene, ground, fit.moving_sample_px, settings, workers)
    grids = [scene, *scene.other_grids]
    return [BandsOnGrid(found, each, alignments[at] if alignments else None) for at, each in enumerate(grids)]


def _about_unmeasured(rasters: Sequence[BandsOnGrid]) -> Iterator[Notice]:
    """Nothing is said of a band that is known to hold no picture of the ground."""
    bands = [(each, index) for each in rasters for index in each.unmeasured if each.is_good(index)]
    if bands:
        most_px = max(each.borrowed(index)[1].error_px * each.scale for each, index in bands)
        seen = f"{_listed([each.name(index) for each, index in bands])} could not be matched"
        taken = f"took the mapping of the nearest band that could; that may be off by {most_px:.2g} px"
        yield Notice(Code.BAND_NOT_MATCHED, f"{seen}, and {taken}")


def _about_bands_apart(rasters: Sequence[BandsOnGrid]) -> Iterator[Notice]:
    sizes = {each.name(index): band.size_px for each in rasters for index, band in each.measured.items()}
    if apart := [name for name, size_px in sizes.items() if size_px > _NOTABLE_PX]:
        record = rasters[0].scene.record
        seen = f"{_listed(apart)} of {record.name} lay up to {max(sizes.values()):.1f} px from band {record.band_name}"
        yield Notice(
            Code.BANDS_APART, f"{seen}; with --no-each-band that stays so, and the claimed error leaves it out"
        )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"band{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{more}"
