"""The settings of a registration, with their defaults and ranges."""

import os
from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
    model_serializer,
)

from fbmreg.estimators.pair import DEFAULT_BLUR_PX
from fbmreg.estimators.registry import ESTIMATOR_NAMES
from fbmreg.records.base import Location
from fbmreg.records.choices import FEATURES, KINDS, MODELS, MOVING_GROUND
from fbmreg.records.text import is_utf8

PATH_SETTINGS = ("mask", "ref_mask", "stable", "dem", "gcps")

_Finite = Annotated[float, Field(ge=0, le=1e30)]
_Blur = Annotated[float, Field(ge=0, le=5)]
_Wavelength = Annotated[float, Field(ge=200, le=20_000)]  # nanometres
_Fill = Annotated[float, WithJsonSchema({"anyOf": [{"type": "number"}, {"enum": ["NaN", "Infinity", "-Infinity"]}]})]
_Values = Annotated[tuple[FiniteFloat, ...], Field(min_length=1)]
_Band = Annotated[int, Field(ge=1, strict=True)]


class Settings(BaseModel):
    """Everything that decides a result. `fbmreg.register` describes each field; `ref_` marks the reference's."""

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="strings")

    bidx: _Band | None = None
    ref_bidx: _Band | None = None
    wavelength: _Wavelength | None = None
    ref_wavelength: _Wavelength | None = None
    nodata: _Fill | None = None
    ref_nodata: _Fill | None = None
    kind: Literal[KINDS] = "auto"  # type: ignore[valid-type]
    ref_kind: Literal[KINDS] = "auto"  # type: ignore[valid-type]
    sun_azimuth: Annotated[float, Field(ge=0, le=360)] | None = None
    sun_elevation: Annotated[float, Field(gt=0, le=90)] | None = None
    mask: Location | None = None
    ref_mask: Location | None = None
    mask_values: _Values | None = None
    ref_mask_values: _Values | None = None
    invert_mask: bool = False
    invert_ref_mask: bool = False
    stable: Location | None = None
    quality_mask: bool = True
    raw: Literal["moving", "reference"] | None = None
    destripe: bool = True
    dem: tuple[Location, ...] = ()
    look_angle: Annotated[float, Field(ge=-50, le=50)] | None = None
    altitude_km: Annotated[float, Field(ge=100, le=2000)] = 705
    gcps: str | None = None
    features: Literal[FEATURES] = "sift"  # type: ignore[valid-type]
    search_px: Annotated[float, Field(ge=10, le=1e6)] = 400
    estimator: Literal[ESTIMATOR_NAMES] = "mlfbm"  # type: ignore[valid-type]
    try_edges: bool = True
    fragment_px: Annotated[int, Field(ge=9, le=41)] = 15
    ref_fragment_px: Annotated[int, Field(ge=9, le=61)] | None = None
    starts: Literal["screened", "nine"] = "screened"
    fragment_fit: Literal["shift", "rst"] = "shift"
    max_fragments: Annotated[int, Field(ge=20, le=1_000_000)] = 2500
    blur_px: _Blur = DEFAULT_BLUR_PX
    ref_blur_px: _Blur = DEFAULT_BLUR_PX
    measure_blur: bool = True
    measure_ref_blur: bool = True
    noise: tuple[_Finite, _Finite] | None = None
    ref_noise: tuple[_Finite, _Finite] | None = None
    model: Literal[MODELS] = "auto"  # type: ignore[valid-type]
    moving_ground: Literal[MOVING_GROUND] = "auto"  # type: ignore[valid-type]
    each_band: bool | None = None
    max_error: Annotated[float, Field(gt=0, le=1e6)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @model_serializer(mode="wrap")
    def _without_unset(self, serialised: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Earlier releases read files of the same format version, and know `each_band` only as true or false."""
        return {key: value for key, value in serialised(self).items() if key != "each_band" or value is not None}

    @property
    def is_datum_given(self) -> bool:
        """Whether the user has said what is still: some ground, or the headers."""
        return bool(self.stable) or self.model == "none"

    @property
    def are_headers_trusted(self) -> bool:
        """Whether the user has said nothing that would explain a shear: no still ground, points or freer model."""
        return not (self.stable or self.gcps) and self.model in ("auto", "shift", "similarity")

    @property
    def may_be_distorted(self) -> bool:
        """Whether displacement that has no edge is put down to the images, and not to the ground."""
        return self.moving_ground == "auto" or self.model == "local"

    @field_validator("mask_values", "ref_mask_values", mode="before")
    @classmethod
    def _values_as_list(cls, value: Any) -> Any:
        listed = [value] if isinstance(value, Real) else value
        return value.replace(",", " ").split() if isinstance(value, str) else listed

    @field_validator(*PATH_SETTINGS, mode="before")
    @classmethod
    def _paths_as_text(cls, value: Any, about: ValidationInfo) -> Any:
        def text(path: Any) -> Any:
            path = os.fspath(path) if isinstance(path, os.PathLike) else path
            if isinstance(path, str) and not is_utf8(path):
                raise ValueError("its name is not UTF-8, so rename it")
            return path

        if about.field_name != "dem":
            return text(value)
        return [text(each) for each in (value if isinstance(value, list | tuple) else [value])]
