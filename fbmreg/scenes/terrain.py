"""From a DEM and two scenes to the relief that is part of their mapping."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
from pyproj import Geod

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.relief import Camera, Heights, Relief
from fbmreg.io.raster.elevation import dem_files, fill_voids, read_heights, tiles_over
from fbmreg.records.inputs import FileRecord
from fbmreg.records.mapping import ReliefRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import Stage
from fbmreg.scenes.provenance import file_record, locate_file
from fbmreg.scenes.scene import Scene, Scenes

_COARSE_CELLS, _FINE_CELLS = 2e6, 16e6
_MARGIN_PX = 64  # around the footprint, for the relief itself and for what the fine stage may still move
_LEAST_COVERED = 0.5
_WELL_COVERED = 0.98
_COLUMN_TOLERANCE = 0.002


@dataclass(frozen=True)
class Terrain:
    """How relief applies to a pair, before its heights are read."""

    files: list[str]
    raw: Literal["moving", "reference"]
    look_angle_deg: float | None
    look_angle_source: Literal["given", "metadata", "estimated"]
    scenes: Scenes
    altitude_km: float

    @property
    def mapped(self) -> Grid:
        return (self.scenes.reference if self.raw == "moving" else self.scenes.moving).record.grid

    def for_search(self, header: Mapping, search_px: float) -> Relief:
        """Rough heights wherever the raw image may turn out to lie."""
        footprint = Box.around(self._footprint(header))
        reach = math.hypot(*footprint.shape) / 2 + search_px * max(self._raw_pixel(header), 1)
        return self._read(header, Box.around(footprint.middle, reach), _COARSE_CELLS)[0]

    def settle(self, mapping: Mapping) -> tuple[Mapping, ReliefRecord, list[str]]:
        """The mapping with full heights where the raw image does lie, their record, and any warning."""
        points = self._footprint(mapping)
        relief, tiles, known = self._read(mapping, Box.around(points, _MARGIN_PX), _FINE_CELLS)
        points = points[:, self.mapped.box.holds(points)]
        covered = Heights(known.astype(np.float32), relief.heights.region, relief.heights.step).at(points).mean()
        if not covered >= _LEAST_COVERED:
            raise self._missed(f"has heights for only {np.nan_to_num(covered):.0%} of the overlap")
        gaps = [f"the DEM has no heights for {1 - covered:.0%} of the overlap; they were filled from around"]
        overlap = Box.around(points if self.raw == "reference" else mapping.inverse(points))
        record = self._record(relief, [file_record(path) for path in tiles])
        return mapping.with_relief(relief, overlap), record, gaps if covered < _WELL_COVERED else []

    def _record(self, relief: Relief, tiles: list[FileRecord]) -> ReliefRecord:
        camera, heights = relief.camera, relief.heights
        return ReliefRecord(
            raw=self.raw,
            look_angle_deg=camera.look_deg,
            look_angle_source=self.look_angle_source,
            altitude_km=camera.altitude_km,
            column_m=camera.column_m,
            region=heights.region,
            step=heights.step,
            dem=tiles,
        )

    def _footprint(self, mapping: Mapping) -> np.ndarray:
        """Points all over the raw image, in pixels of the other."""
        if self.raw == "moving":
            return mapping.forward(self.scenes.moving.record.grid.box.lattice(65))
        return mapping.inverse(self.scenes.reference.record.grid.box.lattice(65))

    def _raw_pixel(self, mapping: Mapping) -> float:
        size = mapping.pixel_size(self.scenes.moving.record.grid.box.middle)
        return size if self.raw == "moving" else 1 / size

    def _read(self, mapping: Mapping, region: Box, most_cells: float) -> tuple[Relief, list[str], np.ndarray]:
        region = region.within(self.mapped.box.grown(_MARGIN_PX))
        region = region if region.area else self.mapped.box  # the coarse stage says that the images are apart
        tiles = tiles_over(self.files, self.mapped, region)
        # Three cells to a DEM pixel let a bilinear lookup follow the cubic surface.
        step = round(
            max(
                min(tiles.values(), default=0) / 3, self._raw_pixel(mapping) * 0.9, math.sqrt(region.area / most_cells)
            ),
            3,
        )
        values = read_heights(list(tiles), self.mapped, region, step)
        if np.isnan(values).all():
            raise self._missed("has no heights where the scene lies")
        relief = Relief(self.raw, self._camera(mapping), Heights(fill_voids(values), region, step))
        return relief, list(tiles), np.isfinite(values)

    def _camera(self, mapping: Mapping) -> Camera:
        raw = (self.scenes.moving if self.raw == "moving" else self.scenes.reference).record.grid
        column_m = _column_m(mapping, self.raw, self.scenes.reference.record.grid, self.scenes.moving.record.grid)
        return Camera(self.look_angle_deg or 0.0, self.altitude_km, raw.width, column_m)

    def _missed(self, how: str) -> InputError:
        name = self.files[0] + (f" and {len(self.files) - 1} more" if len(self.files) > 1 else "")
        lon_lat = self.mapped.to_lon_lat(self.mapped.box.middle)
        near = "" if lon_lat is None else f", near longitude {lon_lat[0]:.2f} and latitude {lon_lat[1]:.2f}"
        return InputError(f"{name}: the DEM {how}; give --dem the tiles that cover it{near}")


def _column_m(mapping: Mapping, raw: str, reference: Grid, moving: Grid) -> float:
    across = (moving if raw == "moving" else reference).box.middle[:, None] + [[-0.5, 0.5], [0, 0]]
    level = mapping.level
    ends = reference.to_lon_lat(level.forward(across)) if raw == "moving" else moving.to_lon_lat(level.inverse(across))
    assert ends is not None
    azimuth, _, metres = Geod(ellps="WGS84").inv(*ends[:, 0], *ends[:, 1])
    return math.copysign(metres, azimuth)


def with_true_columns(mapping: Mapping, reference: Grid, moving: Grid) -> Mapping | None:
    """The mapping with the width of a raw column taken from its own scale; None if that is already so.

    A fit that knew no relief takes the slope of the land for a scale, which would misjudge every parallax.
    """
    if mapping.relief is None:
        return None
    relief = mapping.relief
    column_m = _column_m(mapping, relief.raw, reference, moving)
    if math.isclose(column_m, relief.camera.column_m, rel_tol=_COLUMN_TOLERANCE):
        return None
    overlap = moving.box.under(reference.box, mapping.inverse)
    return mapping.with_relief(replace(relief, camera=replace(relief.camera, column_m=column_m)), overlap)


def plan_terrain(scenes: Scenes, settings: Settings) -> tuple[Terrain | None, list[str]]:
    """None, with a warning if one is due, where no relief is to be corrected."""
    if not settings.dem:
        return None, [] if settings.look_angle is None else ["the look angle is not used without --dem"]
    files, raw = dem_files(settings.dem), _raw_role(scenes, settings)
    scene, other = (scenes.moving, scenes.reference) if raw == "moving" else (scenes.reference, scenes.moving)
    product = scene.source.product
    if product and product.terrain_corrected:
        return None, [f"{scene.record.name} is {product.kind} and already terrain-corrected, so the DEM was not used"]
    if other.record.grid.to_lon_lat(other.record.grid.box.middle) is None or (settings.raw is None and other.is_raw):
        raise InputError(
            f"{other.record.path}: relief needs this image to be map-projected; give one that is, or leave out --dem"
        )
    if settings.look_angle is not None:
        return Terrain(files, raw, settings.look_angle, "given", scenes, settings.altitude_km), []
    angle = product.look_angle_deg if product else None
    return Terrain(files, raw, angle, "estimated" if angle is None else "metadata", scenes, settings.altitude_km), []


def _raw_role(scenes: Scenes, settings: Settings) -> Literal["moving", "reference"]:
    def rawness(scene: Scene) -> int:
        return 1 if scene.is_raw else -1 if scene.source.product else 0

    return settings.raw or ("reference" if rawness(scenes.reference) > max(rawness(scenes.moving), 0) else "moving")


def load_mapping(stage: Stage, stage_path: Path) -> Mapping:
    """The stage's mapping, with its relief read again from the same DEM."""
    record = stage.mapping
    if record.relief is None:
        return record.build()
    grids = (stage.moving.grid, stage.reference.grid)
    raw, mapped = grids if record.relief.raw == "moving" else grids[::-1]
    region, step = Box(*record.relief.region), record.relief.step
    if not 0 < region.area / step**2 <= 1.1 * _FINE_CELLS:
        raise InputError(f"{stage_path}: is damaged (its relief has an impossible region); register again")
    values = read_heights([locate_file(tile, stage_path) for tile in stage.dem], mapped, region, step)
    camera = Camera(record.relief.look_angle_deg, record.relief.altitude_km, raw.width, record.relief.column_m)
    return record.build(Relief(record.relief.raw, camera, Heights(fill_voids(values), region, step)))
