"""From a DEM and two scenes to the relief that is part of their mapping."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from fbmreg.cameras.choice import camera_for
from fbmreg.cameras.viewing import Viewing
from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.relief import Heights, Relief
from fbmreg.io.raster.elevation import dem_files, fill_voids, read_heights, tiles_over
from fbmreg.notices import Code, Notice
from fbmreg.records.settings import Settings
from fbmreg.records.stages import Stage
from fbmreg.scenes.provenance import file_record, lasting_path, locate_file
from fbmreg.scenes.scene import Scene, Scenes

_COARSE_CELLS = 2e6
_FINE_CELLS = 16e6
_MARGIN_PX = 64  # around the footprint, for the relief itself and for what the fine stage may still move
_LEAST_COVERED = 0.5
_WELL_COVERED = 0.98


@dataclass(frozen=True)
class Terrain:
    """How relief applies to a pair, before its heights are read."""

    files: list[str]
    raw: Literal["moving", "reference"]
    viewing: Viewing
    scenes: Scenes

    @property
    def mapped(self) -> Grid:
        return (self.scenes.reference if self.raw == "moving" else self.scenes.moving).record.grid

    def for_search(self, header: Mapping, search_px: float) -> Relief:
        """Rough heights wherever the raw image may turn out to lie."""
        footprint = Box.around(self._footprint(header))
        reach = math.hypot(*footprint.shape) / 2 + search_px * max(self._raw_pixel(header), 1)
        return self._read(header, Box.around(footprint.middle, reach), _COARSE_CELLS)[0]

    def settle(self, mapping: Mapping) -> tuple[Mapping, list[Notice]]:
        """The mapping with full heights where the raw image does lie, and any warning."""
        points = self._footprint(mapping)
        relief, tiles, known = self._read(mapping, Box.around(points, _MARGIN_PX), _FINE_CELLS)
        points = points[:, self.mapped.box.holds(points)]
        covered = Heights(known.astype(np.float32), relief.heights.region, relief.heights.step).at(points).mean()
        if not covered >= _LEAST_COVERED:
            raise self._missed(f"has heights for only {np.nan_to_num(covered):.0%} of the overlap")
        gaps = f"the DEM has no heights for {1 - covered:.0%} of the overlap; they were filled from around"
        overlap = Box.around(points if self.raw == "reference" else mapping.inverse(points))
        relief = replace(relief, heights=replace(relief.heights, tiles=tuple(map(file_record, tiles))))
        return mapping.with_relief(relief, overlap), [Notice(Code.DEM_GAPS, gaps)] if covered < _WELL_COVERED else []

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
        finest = max(min(tiles.values(), default=0) / 3, self._raw_pixel(mapping) * 0.9)
        step = round(max(finest, math.sqrt(region.area / most_cells)), 3)
        values = read_heights(list(tiles), self.mapped, region, step)
        if np.isnan(values).all():
            raise self._missed("has no heights where the scene lies")
        camera = camera_for(self.viewing, _to_lon_lat(mapping, self.raw, self.mapped))
        return Relief(self.raw, camera, Heights(fill_voids(values), region, step)), list(tiles), np.isfinite(values)

    def _missed(self, how: str) -> InputError:
        name = self.files[0] + (f" and {len(self.files) - 1} more" if len(self.files) > 1 else "")
        lon_lat = self.mapped.to_lon_lat(self.mapped.box.middle)
        near = "" if lon_lat is None else f", near longitude {lon_lat[0]:.2f} and latitude {lon_lat[1]:.2f}"
        return InputError(f"{name}: the DEM {how}; give --dem the tiles that cover it{near}")


def _to_lon_lat(mapping: Mapping, raw: str, mapped: Grid) -> Transform:
    """Of the raw image's pixels, for ground at height zero."""

    def to_lon_lat(pixels: np.ndarray) -> np.ndarray:
        found = mapped.to_lon_lat(mapping.level.forward(pixels) if raw == "moving" else mapping.level.inverse(pixels))
        assert found is not None
        return found

    return to_lon_lat


def with_rescaled_camera(mapping: Mapping, reference: Grid, moving: Grid) -> Mapping | None:
    """The mapping with its camera brought in line with its own scale; None if that is already so."""
    if (relief := mapping.relief) is None:
        return None
    camera = relief.camera.rescaled(_to_lon_lat(mapping, relief.raw, reference if relief.raw == "moving" else moving))
    if camera is relief.camera:
        return None
    return mapping.with_relief(replace(relief, camera=camera), moving.box.under(reference.box, mapping.inverse))


def plan_terrain(scenes: Scenes, settings: Settings) -> tuple[Terrain | None, list[Notice]]:
    """None, with a warning if one is due, where no relief is to be corrected."""
    if not settings.dem:
        unused = Notice(Code.LOOK_ANGLE_UNUSED, "the look angle is not used without --dem")
        return None, [] if settings.look_angle is None else [unused]
    files = dem_files(settings.dem)
    raw = _raw_role(scenes, settings)
    scene, other = (scenes.moving, scenes.reference) if raw == "moving" else (scenes.reference, scenes.moving)
    product = scene.source.product
    if product and product.terrain_corrected:
        text = f"{scene.record.name} is {product.kind} and already terrain-corrected, so the DEM was not used"
        return None, [Notice(Code.DEM_UNUSED, text)]
    if other.record.grid.to_lon_lat(other.record.grid.box.middle) is None or (settings.raw is None and other.is_raw):
        raise InputError(
            f"{other.record.path}: relief needs this image to be map-projected; give one that is, or leave out --dem"
        )
    angle = product.look_angle_deg if product else None
    viewing = Viewing(scene.record.grid, angle, "estimated" if angle is None else "metadata", settings.altitude_km)
    if settings.look_angle is not None:
        viewing = viewing._replace(look_deg=settings.look_angle, look_source="given")
    return Terrain(files, raw, viewing, scenes), []


def _raw_role(scenes: Scenes, settings: Settings) -> Literal["moving", "reference"]:
    def rawness(scene: Scene) -> int:
        return 1 if scene.is_raw else -1 if scene.source.product else 0

    return settings.raw or ("reference" if rawness(scenes.reference) > max(rawness(scenes.moving), 0) else "moving")


def stored_relief(stage: Stage, stage_path: Path, with_heights: bool) -> Relief | None:
    """A stage's relief, with its heights read again from the same DEM, wherever that is now; or else all zero."""
    if (record := stage.mapping.relief) is None:
        return None
    grids = (stage.moving.grid, stage.reference.grid)
    raw, mapped = grids if record.raw == "moving" else grids[::-1]
    region = Box(*record.region)
    if not 0 < region.area / record.step**2 <= 1.1 * _FINE_CELLS:
        raise InputError(f"{stage_path}: is damaged (its relief has an impossible region); register again")
    heights = Heights(np.zeros((1, 1)), region, record.step, tuple(record.dem))
    if with_heights:
        paths = [locate_file(tile, stage_path) for tile in record.dem]
        tiles = (each.model_copy(update={"path": lasting_path(at)}) for each, at in zip(record.dem, paths, strict=True))
        values = fill_voids(read_heights(paths, mapped, region, record.step))
        heights = Heights(values, region, record.step, tuple(tiles))
    return Relief(record.raw, record.camera(raw.box), heights)
