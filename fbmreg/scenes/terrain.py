"""From a DEM and two scenes to the relief that is part of their mapping."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.cameras.rpc import level_placement, on_map, rays_of
from fbmreg.cameras.viewing import Viewing
from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.metres import east_and_north
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.relief import Camera, Relief
from fbmreg.geometry.transforms import PlaneMap
from fbmreg.io.raster.elevation import dem_files, read_heights, tiles_over, unit_of
from fbmreg.notices import Code, Notice
from fbmreg.records.settings import Settings
from fbmreg.records.stages import Stage
from fbmreg.scenes.provenance import file_record, lasting_path, locate_file
from fbmreg.scenes.scene import Scene, Scenes

_COARSE_CELLS = 2e6
_FINE_CELLS = 16e6
# Around the footprint, for the relief itself and for what the fine stage may still move.
_MARGIN_PX, _MARGIN_SHARE = 64, 0.03
_LEAST_COVERED = 0.5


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

    def start(self, header: Mapping, search_px: float) -> Mapping:
        """Where RPCs and rough heights put the image; or the header's mapping, if the camera is of another kind.

        The level plane is laid at the ground's own height, which may be kilometres from the RPCs' middle one.
        """
        if (rpc := self.viewing.grid.rpc) is None:
            return header
        heights = self.for_search(header, search_px).heights
        height = rpc.height_off
        for _ in range(3):
            height = float(np.median(heights.at(on_map(rpc, self.viewing.grid.box.lattice(17), height, self.mapped))))
        level = Mapping(placement_by_rpcs(self._scene, self.mapped, height, self.raw))
        return replace(level, relief=self.for_search(level, search_px))

    def for_search(self, header: Mapping, search_px: float) -> Relief:
        """Rough heights wherever the raw image may turn out to lie."""
        footprint = Box.around(self._footprint(header))
        reach = math.hypot(*footprint.shape) / 2 + search_px * max(self._raw_pixel(header), 1)
        if rpc := self.viewing.grid.rpc:
            heights = rpc.height_off + rpc.height_scale * np.array([-1, 1])
            ends = on_map(rpc, np.repeat(self.viewing.grid.box.middle[:, None], 2, 1), heights, self.mapped)
            reach += np.nan_to_num(math.dist(*ends.T)) / 2
        region = Box.around(footprint.middle, reach).within(self.mapped.box.grown(_MARGIN_PX))
        return self._read(header, region, _COARSE_CELLS)[0]

    def settle(self, mapping: Mapping) -> Mapping:
        """The mapping with full heights where the raw image does lie."""
        points = self._footprint(mapping)
        region = Box.around(points)
        region = region.grown(max(_MARGIN_PX, math.ceil(_MARGIN_SHARE * max(region.shape))))
        # All of a raw moving image is written out, even where the reference does not reach.
        region = region if self.raw == "moving" else region.within(self.mapped.box.grown(_MARGIN_PX))
        relief, tiles = self._read(mapping, region, _FINE_CELLS)
        points = points[:, self.mapped.box.holds(points)]
        covered = relief.heights.are_known(points).sum() / max(points.shape[1], 1)
        if covered < _LEAST_COVERED:
            raise self._missed(f"has heights for only {covered:.0%} of the overlap", mapping)
        relief = replace(relief, heights=replace(relief.heights, tiles=tuple(map(file_record, tiles))))
        return mapping.with_relief(relief, self.overlap(mapping))

    def overlap(self, mapping: Mapping) -> Box:
        """In moving pixels."""
        footprint = self._footprint(mapping)
        points = footprint[:, self.mapped.box.holds(footprint)]
        overlap = Box.around(points if self.raw == "reference" else mapping.inverse(points))
        return overlap if overlap.area else self.scenes.moving.record.grid.box

    @property
    def _scene(self) -> Scene:
        return self.scenes.moving if self.raw == "moving" else self.scenes.reference

    def _footprint(self, mapping: Mapping) -> np.ndarray:
        """Points all over the raw image, in pixels of the other."""
        return (mapping.forward if self.raw == "moving" else mapping.inverse)(self.viewing.grid.box.lattice(65))

    def _raw_pixel(self, mapping: Mapping) -> float:
        middle = self.viewing.grid.box.middle
        if self.raw == "moving":
            return mapping.pixel_size(middle)
        return 1 / mapping.pixel_size(mapping.level.inverse(middle))

    def _read(self, mapping: Mapping, region: Box, most_cells: float) -> tuple[Relief, list[str]]:
        region = region if region.area else self.mapped.box  # the coarse stage says that the images are apart
        tiles = tiles_over(self.files, self.mapped, region)
        dem_px = min(tiles.values(), default=0)
        raw_px = self._raw_pixel(mapping)
        # Three cells to a DEM pixel let a bilinear lookup follow the cubic surface. Under a raw pixel, one will do.
        finest = max(dem_px / 3, min(dem_px, 0.9 * raw_px), raw_px / 3)
        step = round(max(finest, math.sqrt(region.area / most_cells)), 3)
        heights = _read_heights({tile: unit_of(tile) for tile in tiles}, self.mapped, region, step, dem_px)
        if heights.gaps is not None and heights.gaps.all():
            raise self._missed("has no heights where the scene lies", mapping)
        camera = self._camera(mapping, heights)
        return Relief(self.raw, camera, heights, _guess(camera)), list(tiles)

    def _camera(self, mapping: Mapping, heights: Heights) -> Camera:
        if (rpc := self.viewing.grid.rpc) is None:
            return PushBroom.of(self.viewing, _to_lon_lat(mapping, self.raw, self.mapped))
        box = self.viewing.grid.box
        pixels = box.grown(math.ceil(_MARGIN_SHARE * max(box.shape))).lattice(15)
        # The correction takes these to the pixels that the RPCs speak of.
        if self.raw == "moving":
            level = mapping.level.forward(pixels)
            rays = rays_of(rpc, mapping.placement.inverse(level), level, self.mapped, heights)
        else:
            level = mapping.level.inverse(pixels)
            rays = rays_of(rpc, mapping.placement(level), level, self.mapped, heights)
        if rays is None:
            low, high = heights.limits
            cause = f"its RPCs do not hold at the DEM's heights, from {low:.0f} to {high:.0f} m"
            raise InputError(f"{self._scene.record.path}: {cause}; check both, and the DEM's unit")
        return rays

    def _missed(self, how: str, mapping: Mapping) -> InputError:
        name = self.files[0] + (f" and {len(self.files) - 1} more" if len(self.files) > 1 else "")
        lon_lat = self.mapped.to_lon_lat(Box.around(self._footprint(mapping.level)).middle)
        near = "" if lon_lat is None else f", near longitude {lon_lat[0]:.2f} and latitude {lon_lat[1]:.2f}"
        return InputError(f"{name}: the DEM {how}; give --dem the tiles that cover it{near}")


def placement_by_rpcs(scene: Scene, other: Grid, height: float, role: str) -> PlaneMap:
    """From moving to reference pixels, for ground at one height. The scene has RPCs, and this `role`."""
    grid = scene.record.grid
    assert grid.rpc is not None
    placement = level_placement(grid.rpc, grid.box, height, other, role == "reference")
    if placement is None:
        cause = f"its RPCs do not place it in the other image's CRS at a height of {height:.0f} m"
        raise InputError(f"{scene.record.path}: {cause}; check that both images show the same place")
    return placement


def _read_heights(units: dict[str, float], mapped: Grid, region: Box, step: float, dem_px: float) -> Heights:
    """`units` are the files, with the metres to a unit of each."""
    values = read_heights(units, mapped, region, step, dem_px)
    metres = east_and_north(mapped, region, region.middle, is_true_north=True)
    return replace(Heights.filling(values, region, step, dem_px, metres), units_m=tuple(units.values()))


def _guess(camera: Camera) -> Camera | None:
    return camera if isinstance(camera, PushBroom) and camera.look_source == "estimated" else None


def _to_lon_lat(mapping: Mapping, raw: str, mapped: Grid) -> Transform:
    """Of the raw image's pixels, for level ground."""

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
    rescaled = replace(relief, camera=camera, guess=_guess(camera))
    return mapping.with_relief(rescaled, moving.box.under(reference.box, mapping.inverse))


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
    if settings.look_angle is None:
        return Terrain(files, raw, viewing, scenes), []
    if scene.source.has_detectors_in_rows:  # a push-broom's look is along the rows, so its lean is fitted instead
        text = f"the look angle is not used, as the rows of {scene.record.name} lie along its track"
        return Terrain(files, raw, viewing, scenes), [Notice(Code.LOOK_ANGLE_UNUSED, text)]
    unused = Notice(Code.LOOK_ANGLE_UNUSED, f"the look angle is not used, as {scene.record.name} has RPCs")
    viewing = viewing._replace(look_deg=settings.look_angle, look_source="given")
    return Terrain(files, raw, viewing, scenes), [unused] if viewing.grid.rpc else []


def _raw_role(scenes: Scenes, settings: Settings) -> Literal["moving", "reference"]:
    def rawness(scene: Scene) -> int:
        product = scene.source.product
        return -1 if product and product.terrain_corrected else 1 if scene.is_raw else -1 if product else 0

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
    units_m = tuple(record.units_m or [1.0] * len(record.dem))
    heights = Heights(np.zeros((1, 1), np.float32), region, record.step, tuple(record.dem), units_m)
    if with_heights and record.kind != "none":
        paths = [locate_file(tile, stage_path, flag="--dem") for tile in record.dem]
        tiles = (each.model_copy(update={"path": lasting_path(at)}) for each, at in zip(record.dem, paths, strict=True))
        dem_px = min(tiles_over(paths, mapped, region).values(), default=0)
        units = dict(zip(paths, units_m, strict=True))
        heights = _read_heights(units, mapped, region, record.step, dem_px)
        heights = replace(heights, tiles=tuple(tiles), units_m=units_m)
    camera = record.camera(raw.box)
    return Relief(record.raw, camera, heights, _guess(camera))
