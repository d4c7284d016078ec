"""A mapping as a stage file stores it."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, PositiveFloat, model_validator

from fbmreg.cameras.push_broom import PushBroom
from fbmreg.geometry.band_offset import BandOffset, Seam
from fbmreg.geometry.field import Field as LocalField
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.metres import has_metres, in_metres
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.rays import Rays
from fbmreg.geometry.relief import Camera, Relief
from fbmreg.geometry.reprojection import Reprojection, reprojection_of
from fbmreg.geometry.swath import Swath, of_swath
from fbmreg.geometry.transforms import Homography, PlaneMap, Polynomial, decompose, jacobian
from fbmreg.records.base import Pair, Record, Rows
from fbmreg.records.inputs import FileRecord
from fbmreg.records.text import compass

_Step = Annotated[float, Field(ge=1e-3, le=1e12)]
_TERMS = [n * (n + 1) // 2 for n in range(2, 11)]  # of polynomials of degree 1 to 9


class PolynomialRecord(Record):
    """A map of the plane. With (x, y) = (point − origin) / unit, its terms are 1, x, y, x², xy, y² and so on.

    Attributes:
        origin: In pixels.
        unit: In pixels.
        col: The coefficients that give the column.
        row: The coefficients that give the row.
        perspective: Of a homography, the (g, h) of the divisor 1 + g·x + h·y. It needs format version 2.
    """

    origin: Pair
    unit: PositiveFloat
    col: list[FiniteFloat]
    row: list[FiniteFloat]
    perspective: Pair | None = None

    def build(self) -> PlaneMap:
        parts = self.origin, self.unit, np.array([self.col, self.row])
        return Homography(*parts, self.perspective) if self.perspective else Polynomial(*parts)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.col) != len(self.row) or len(self.col) not in _TERMS:
            raise ValueError("these are not the coefficients of a polynomial of degree 1 to 9")
        if self.perspective and len(self.col) != 3:
            raise ValueError("a homography has three coefficients for each axis")
        tilt = np.outer([self.col[0], self.row[0]], self.perspective or (0, 0))
        linear = np.array([self.col[1:3], self.row[1:3]]) - tilt
        if not np.linalg.cond(linear) < 1e6:
            raise ValueError("the mapping cannot be inverted")
        return self


class PlacementRecord(PolynomialRecord):
    """Where the headers put the moving image, with the fields of a `PolynomialRecord`.

    Attributes:
        swath: Of a swath, the offsets that are added to a pixel before the polynomial. It needs format version 3.
        reprojection: Where no polynomial follows the two projections, what takes a pixel through them before the
            polynomial. It needs format version 4.
    """

    swath: Swath | None = None
    reprojection: Reprojection | None = None

    def build(self) -> PlaneMap:
        return of_swath(super().build(), self.swath or self.reprojection)


class RaysRecord(Record):
    """A camera's lines of sight, over the pixels of the map-projected image.

    A ray is named by the pixel that the rest of the mapping gives it, without relief. Where it passes each height, it
    lies off that pixel by a polynomial in it, whose terms are those of a `PolynomialRecord`.

    Attributes:
        heights: In metres. Between and beyond them, a ray follows the line or parabola through them.
        origin: Of the polynomials, in pixels.
        unit: In pixels.
        col: For each height, the coefficients of the offset along columns.
        row: The same along rows.
    """

    heights: Annotated[list[FiniteFloat], Field(min_length=2, max_length=3)]
    origin: Pair
    unit: _Step
    col: Rows
    row: Rows

    @model_validator(mode="after")
    def _check(self) -> Self:
        shape = len(set(self.heights)), len(self.col[0])
        if {np.shape(self.col), np.shape(self.row)} != {shape} or shape[1] not in _TERMS:
            raise ValueError("these are not the coefficients of one polynomial for each height")
        if len(self.heights) != shape[0] or np.abs([self.col, self.row]).max() > 1e9 or np.ptp(self.heights) < 1:
            raise ValueError("these are not the rays of a camera")
        return self


class ReliefRecord(Record):
    """The relief displacement of a raw, off-nadir image (§4.1).

    A push-broom moves the raw image's pixels along their rows, from where they would be at height zero. With any other
    camera, a pixel shows the ground where its ray first meets the DEM.

    Attributes:
        raw: Which image is the raw one.
        kind: Its camera: "push-broom", "rpc", "parallel" rays, a "frame" camera, or "none" if heights were found to
            displace nothing. All but the first need format version 3.
        look_angle_deg: Off nadir at its middle; positive looking east. A push-broom's is measured in its orbit, and
            the others' on the ground.
        look_azimuth_deg: The direction of that look, clockwise from north. A push-broom looks along its rows.
        look_angle_source: Where the angle came from.
        altitude_km: Of a push-broom's orbit, or of a frame camera.
        column_m: The width of a push-broom's column on the ground; negative if columns run westwards.
        nadir: The pixel of the other image that lies under a frame camera.
        rays: The lines of sight of any camera but a push-broom.
        region: (left, top, right, bottom) of the heights, in pixels of the other image.
        step: Between the heights, in those pixels.
        dem: The DEM's tiles.
        units_m: Metres to a unit of each tile's heights, if not all are in metres. It needs format version 4.
    """

    raw: Literal["moving", "reference"]
    kind: Literal["push-broom", "rpc", "parallel", "frame", "none"] = "push-broom"
    look_angle_deg: Annotated[float, Field(ge=-90, le=90)]
    look_azimuth_deg: FiniteFloat | None = None
    look_angle_source: Literal["given", "metadata", "estimated"]
    altitude_km: PositiveFloat | None = None
    column_m: FiniteFloat | None = None
    nadir: Pair | None = None
    rays: RaysRecord | None = None
    region: tuple[int, int, int, int]
    step: PositiveFloat
    dem: Annotated[list[FileRecord], Field(min_length=1)]
    units_m: list[Annotated[float, Field(gt=0, le=1000)]] | None = None

    def camera(self, raw: Box) -> Camera:
        """Of a raw image of this size."""
        if self.kind == "push-broom":
            assert self.altitude_km and self.column_m
            return PushBroom(self.look_angle_deg, self.altitude_km, raw, self.column_m, self.look_angle_source)
        rays = self.rays
        assert rays is not None
        offsets = (Polynomial(rays.origin, rays.unit, np.array(each)) for each in zip(rays.col, rays.row, strict=True))
        described = self.model_dump(exclude={"raw", "kind", "rays", "region", "step", "dem", "units_m"})
        return Rays(self.kind, tuple(rays.heights), tuple(offsets), described)

    @property
    def description(self) -> str:
        """The camera, for people."""
        angle = f"{abs(self.look_angle_deg):.1f} deg off nadir towards azimuth {self.look_azimuth_deg or 0:.0f} deg"
        col, row = self.nadir or (0, 0)
        return {
            "push-broom": f"look angle {self.look_angle_deg:+.2f} deg ({self.look_angle_source})",
            "rpc": f"its RPCs, which look {angle}",
            "parallel": f"parallel rays, {angle} (estimated)",
            "frame": f"a frame camera at {self.altitude_km or 0:.3g} km, over column {col:.0f} and row {row:.0f} of "
            "the other image (estimated)",
            "none": "no lean with height (estimated)",
        }[self.kind]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.altitude_km and self.column_m if self.kind == "push-broom" else self.rays):
            raise ValueError("its camera is incomplete")
        if self.units_m and len(self.units_m) != len(self.dem):
            raise ValueError("its units are not those of its tiles")
        return self


class Lattice(Record):
    """Rows of values over the moving image.

    Attributes:
        origin: The (column, row) of the first value, in moving pixels.
        step: From one value to the next, along columns and along rows.
    """

    origin: Pair
    step: tuple[_Step, _Step]


class _TwoAxes(Lattice):
    col: Rows
    row: Rows

    @model_validator(mode="after")
    def _check(self) -> Self:
        if list(map(len, self.col)) != list(map(len, self.row)):
            raise ValueError("its two axes differ in size")
        return self


class FieldRecord(_TwoAxes):
    """The local field, as a cubic B-spline with knots at origin + (i, j) · step. Beyond them, the last repeats.

    Attributes:
        col: The coefficients of the displacement along the reference's columns, in its pixels.
        row: The same along its rows.
    """

    def build(self) -> LocalField:
        return LocalField(self.origin, self.step, np.array([self.col, self.row]))


class FlowRecord(_TwoAxes):
    """How far the ground has moved, at the nodes of a lattice over the reference. All is in reference pixels.

    It is bilinear between them. The ground at p lies where the rest of the mapping gives p + flow(p).

    Attributes:
        origin: The (column, row) of the first node.
        step: From one node to the next, along columns and along rows.
        col: Rows of the displacement along columns.
        row: The same along rows.
    """

    def build(self) -> Flow:
        return Flow(self.origin, self.step, np.array([self.col, self.row]))


class SeamRecord(Record):
    """The second half of a band's detector, where that lies apart from the first.

    Attributes:
        col: The column at which it begins.
        offset: Takes the place of the band's offset from there on.
    """

    col: FiniteFloat
    offset: PolynomialRecord


class BandRecord(Record):
    """One band of a moving image whose bands do not all share one mapping.

    Attributes:
        name: The band's name.
        wavelength_nm: Its middle, if that is known.
        offset: From its pixels to those of the band that was matched. The rest of the mapping follows.
        seam: Where its offset has a step, as in Hyperion's short-wave bands. It needs format version 4.
        field: What is added to its offset, in pixels of the matched band, where no polynomial follows it. That needs
            format version 4 too.
        shift_px: How far that moves the image's middle, along columns and rows, in reference pixels.
        rms_px: The expected RMS error of its whole mapping, in reference pixels.
        borrowed_from: If it could not be matched, the band whose offset it has, from 1.
    """

    name: str
    wavelength_nm: FiniteFloat | None = None
    offset: PolynomialRecord
    seam: SeamRecord | None = None
    field: FieldRecord | None = None
    shift_px: Pair
    rms_px: FiniteFloat
    borrowed_from: int | None = None

    def build(self) -> BandOffset:
        seam = Seam(self.seam.col, self.seam.offset.build()) if self.seam else None
        return BandOffset(self.offset.build(), seam, self.field.build() if self.field else None)


class MappingRecord(Record):
    """From moving to reference pixels: correction(placement(pixel)) + field(pixel).

    Attributes:
        placement: Where the headers put a moving pixel in the reference.
        correction: The global model that was fitted.
        relief: The raw image's relief, if a DEM was used.
        field: The local field, if the model is local.
        ref_swath: Of a reference that is a swath, the offsets from its pixels to where that sum lies. It needs format
            version 3.
        flow: With `moving_ground="follow"`, the motion that is taken off that position. It needs format version 2.
        bands: Every band of the moving raster in order, if any lies apart or `each_band` is true. It needs format
            version 2.
    """

    placement: PlacementRecord
    correction: PolynomialRecord
    relief: ReliefRecord | None = None
    field: FieldRecord | None = None
    ref_swath: Swath | None = None
    flow: FlowRecord | None = None
    bands: list[BandRecord] | None = None

    @classmethod
    def of(cls, mapping: Mapping, bands: list[BandRecord] | None = None) -> Self:
        if unknown := mapping.steps.keys() - cls.model_fields.keys():
            raise ValueError(f"a stage file has no place for the steps {unknown}")
        return cls.model_validate({name: step.stored() for name, step in mapping.steps.items()} | {"bands": bands})

    @property
    def least_format_version(self) -> int:
        """Over 1 if it holds what a reader of an earlier version would pass over, and so misread."""
        has_uneven_band = any(band.seam or band.field for band in self.bands or ())
        if (self.relief and self.relief.units_m) or self.placement.reprojection or has_uneven_band:
            return 4
        if (self.relief and self.relief.rays) or self.placement.swath or self.ref_swath:
            return 3
        return 2 if self.correction.perspective or self.flow or self.bands else 1

    def build(self, relief: Relief | None = None) -> Mapping:
        """The mapping itself, whose `forward` and `inverse` take pixels shaped (2, ...). Relief must be supplied."""
        if (relief is None) != (self.relief is None):
            raise ValueError("a mapping with relief needs its heights, and one without takes none")
        return replace(self.without_relief(), relief=relief, flow=self.flow.build() if self.flow else None)

    def without_relief(self) -> Mapping:
        """The mapping of still, level ground."""
        field = self.field.build() if self.field else None
        return Mapping(self.placement.build(), self.correction.build(), field, self.ref_swath)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.without_relief().steepest < 1:
            raise ValueError("its field is too steep to be inverted")
        return self


class HeaderError(Record):
    """The correction at the middle of the moving image: what its header was wrong by.

    Attributes:
        shift_px: From where the header puts that middle to where it lies, along columns and rows, in reference pixels.
        rotation_deg: Clockwise on the screen.
        scale: Along columns and rows; the first is negative for a mirror image.
        shear: What is left of the linear part, by an RQ decomposition.
        east_m: How many metres too far east the header puts the middle. This is the error, and `shift_px` undoes it.
            None unless both images are on a map, and before release 0.3.
        north_m: The same northwards.
    """

    shift_px: Pair
    rotation_deg: FiniteFloat
    scale: Pair
    shear: FiniteFloat
    east_m: FiniteFloat | None = None
    north_m: FiniteFloat | None = None

    @property
    def in_metres(self) -> str | None:
        """For people, such as "6.3 m too far east and 18 m too far south"."""
        if self.east_m is None or self.north_m is None:
            return None
        return compass(self.east_m, self.north_m, "too far ")

    @classmethod
    def of(cls, mapping: Mapping, moving: Grid, reference: Grid) -> Self:
        placement, correction = mapping.placement, mapping.correction
        placed = placement(moving.box.middle)
        if reprojection := reprojection_of(placement):  # the image's own middle may have no place, or be a pole
            tangent = placement.smooth
            placed = tangent(np.array(tangent.origin))
            back = Polynomial.affine(np.linalg.inv([*tangent.as_affine(), (0, 0, 1)]))
            correction = back.then(reprojection.pointed).then(tangent).then(correction)
        figures, found = decompose(jacobian(correction, placed))._asdict(), correction(placed)
        if moving.is_placed and has_metres(reference):
            metres = in_metres(reference.smooth, Box.around(found, 1), (placed + found) / 2, placed - found)
            if np.isfinite(metres).all():
                figures["east_m"], figures["north_m"] = metres.round(4).tolist()
        return cls(shift_px=(found - placed).tolist(), **figures)
