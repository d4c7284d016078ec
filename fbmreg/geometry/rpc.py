"""Rational polynomial coefficients (RPCs): the pixel of an image that shows a longitude, latitude and height."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from fbmreg.geometry.pixels import along

# The powers of longitude, latitude and height in each term, in the order of the RPC00B standard.
_TERMS = "000 100 010 001 110 101 011 200 020 002 111 300 120 102 210 030 012 201 021 003"
_POWERS = np.array([[int(power) for power in term] for term in _TERMS.split()]).T
_CENTRE = 0.5  # RPCs count from the middle of the first pixel, and we from its corner
_LOCATED_PX = 1e-6
_MOST_STEPS = 30
_NUDGE = 1e-5  # of the scales, for differences

_Coefficients = Annotated[tuple[FiniteFloat, ...], Field(min_length=20, max_length=20)]


class Rpc(BaseModel):
    """An image's RPCs, under GDAL's names. `line` is the row and `samp` the column, from 0 at the first pixel's centre.

    Less its offset and over its scale, a line or a sample is the ratio of two cubics in the ground's coordinates.

    Attributes:
        long_off: The offset of longitude, in degrees.
        lat_off: Of latitude, in degrees.
        height_off: Of height, in metres.
        samp_off: Of the sample.
        line_off: Of the line.
        long_scale: The scale of longitude.
        lat_scale: Of latitude.
        height_scale: Of height.
        samp_scale: Of the sample.
        line_scale: Of the line.
        samp_num_coeff: The 20 coefficients of the sample's numerator.
        samp_den_coeff: Those of its denominator.
        line_num_coeff: The same for the line's numerator.
        line_den_coeff: And for its denominator.
    """

    model_config = ConfigDict(frozen=True, defer_build=True)

    long_off: FiniteFloat
    lat_off: FiniteFloat
    height_off: FiniteFloat
    samp_off: FiniteFloat
    line_off: FiniteFloat
    long_scale: FiniteFloat
    lat_scale: FiniteFloat
    height_scale: FiniteFloat
    samp_scale: FiniteFloat
    line_scale: FiniteFloat
    samp_num_coeff: _Coefficients
    samp_den_coeff: _Coefficients
    line_num_coeff: _Coefficients
    line_den_coeff: _Coefficients

    @field_validator("long_scale", "lat_scale", "height_scale", "samp_scale", "line_scale")
    @classmethod
    def _is_not_zero(cls, scale: float) -> float:
        if not scale:
            raise ValueError("it is zero")
        return scale

    @classmethod
    def through(cls, lon_lat: np.ndarray, heights: np.ndarray, pixels: np.ndarray, like: Rpc | None = None) -> Rpc:
        """The RPCs that best take ground, (2, n) degrees and (n,) metres, to pixels (2, n).

        Free denominators could put a pole between the points. So they are those of `like`, or else of the first degree,
        which is what a frame camera has.
        """
        fields = like.model_dump() if like else _ranges(lon_lat, heights, pixels)
        terms = cls.model_construct(**fields)._terms(lon_lat, heights).T
        for name, values in zip(("samp", "line"), pixels - _CENTRE, strict=True):
            unit = (values - fields[f"{name}_off"]) / fields[f"{name}_scale"]
            below = np.array(fields[f"{name}_den_coeff"]) if like else _first_degree_denominator(terms, unit)
            above = np.linalg.lstsq(terms / (terms @ below)[:, None], unit)[0]
            fields |= {f"{name}_num_coeff": above.tolist(), f"{name}_den_coeff": below.tolist()}
        return cls(**fields)

    def project(self, lon_lat: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """The pixels (2, ...) that show ground at these degrees (2, ...) and metres."""
        terms = self._terms(lon_lat, heights)
        above = np.tensordot([self.samp_num_coeff, self.line_num_coeff], terms, 1)
        below = np.tensordot([self.samp_den_coeff, self.line_den_coeff], terms, 1)
        unit = above / below
        return unit * along((self.samp_scale, self.line_scale), unit) + along(self._middle_pixel, unit)

    def locate(self, pixels: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """The inverse of `project`, by Newton's method; NaN where that fails. Longitudes may run on past ±180°."""
        found = np.zeros(pixels.shape) + along((self.long_off, self.lat_off), pixels)
        nudges = [along(each, pixels) for each in _NUDGE * np.diag([self.long_scale, self.lat_scale])]
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                seen = self.project(found, heights)
                miss = pixels - seen
                if not (np.abs(miss) > _LOCATED_PX).any():
                    break
                (a, c), (b, d) = (self.project(found + nudge, heights) - seen for nudge in nudges)
                steps = np.array([d * miss[0] - b * miss[1], a * miss[1] - c * miss[0]]) / (a * d - b * c)
                found = found + steps * sum(nudges)
        return np.where(np.abs(miss).max(0) <= _LOCATED_PX, found, np.nan)

    def has_pole(self, lon_lat: np.ndarray, heights: np.ndarray | float) -> bool:
        """Whether a denominator changes its sign among these points."""
        below = np.tensordot([self.samp_den_coeff, self.line_den_coeff], self._terms(lon_lat, heights), 1)
        return bool(np.ptp(np.sign(below).reshape(2, -1), axis=1).any())

    def part(self, corner: np.ndarray, pixel: float) -> Rpc:
        """Those of an image whose pixels are `pixel` times as large as ours, and whose corner is counted in them."""
        col, row = (np.array(self._middle_pixel) / pixel - corner - _CENTRE).tolist()
        scales = {"samp_scale": self.samp_scale / pixel, "line_scale": self.line_scale / pixel}
        return self.model_copy(update=scales | {"samp_off": col, "line_off": row})

    def tags(self) -> dict[str, str]:
        """As GDAL's metadata of the domain "RPC"."""
        return {name.upper(): " ".join(map(repr, np.ravel(value).tolist())) for name, value in self}

    @property
    def _middle_pixel(self) -> tuple[float, float]:
        return self.samp_off + _CENTRE, self.line_off + _CENTRE

    def _terms(self, lon_lat: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        lon = ((lon_lat[0] - self.long_off + 180) % 360 - 180) / self.long_scale
        lat = (lon_lat[1] - self.lat_off) / self.lat_scale
        height = np.broadcast_to((heights - self.height_off) / self.height_scale, lon.shape)
        powers = [np.array([np.ones(lon.shape), each, each**2, each**2 * each]) for each in (lon, lat, height)]
        return powers[0][_POWERS[0]] * powers[1][_POWERS[1]] * powers[2][_POWERS[2]]


def _ranges(lon_lat: np.ndarray, heights: np.ndarray, pixels: np.ndarray) -> dict[str, Any]:
    lon = (lon_lat[0] - lon_lat[0, 0] + 180) % 360 - 180 + lon_lat[0, 0]
    fields = {}
    names = "long", "lat", "height", "samp", "line"
    for name, values in zip(names, (lon, lon_lat[1], heights, *pixels - _CENTRE), strict=True):
        fields[f"{name}_off"] = float(values.min() + values.max()) / 2
        fields[f"{name}_scale"] = float(np.ptp(values)) / 2
    return fields | {"long_off": (fields["long_off"] + 180) % 360 - 180}


def _first_degree_denominator(terms: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """That of the best ratio of two first-degree polynomials, or 1 if it would come near zero."""
    slopes = np.linalg.lstsq(np.column_stack([terms[:, :4], -unit[:, None] * terms[:, 1:4]]), unit)[0][4:]
    return np.concatenate([[1], slopes * (np.abs(slopes).sum() < 0.9), np.zeros(16)])
