"""The settings of a registration, and how a preset, a config file and explicit choices combine."""

from __future__ import annotations

import difflib
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, WithJsonSchema, field_validator

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.paths import is_utf8, starting_from
from fbmreg.io.text import read_text
from fbmreg.records.choices import ESTIMATORS, FEATURES, MODELS, presets

_PATHS = ("mask", "ref_mask", "dem", "gcps")

_Finite = Annotated[float, Field(ge=0, le=1e30)]
_Blur = Annotated[float, Field(ge=0, le=5)]
_Wavelength = Annotated[float, Field(ge=200, le=20_000)]  # nanometres
_Fill = Annotated[float, WithJsonSchema({"anyOf": [{"type": "number"}, {"enum": ["NaN", "Infinity", "-Infinity"]}]})]
_Band = Annotated[int, Field(ge=1, strict=True)]


class Settings(BaseModel):
    """Everything that decides a result. Of two twins, `ref_` marks the reference's."""

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="strings")

    bidx: _Band | None = None
    ref_bidx: _Band | None = None
    wavelength: _Wavelength | None = None
    ref_wavelength: _Wavelength | None = None
    nodata: _Fill | None = None
    ref_nodata: _Fill | None = None
    mask: str | None = None
    ref_mask: str | None = None
    quality_mask: bool = True
    raw: Literal["moving", "reference"] | None = None
    destripe: bool = True
    dem: tuple[str, ...] = ()
    look_angle: Annotated[float, Field(ge=-50, le=50)] | None = None
    altitude_km: Annotated[float, Field(ge=100, le=2000)] = 705
    gcps: str | None = None
    features: Literal[FEATURES] = "sift"  # type: ignore[valid-type]
    search_px: Annotated[float, Field(ge=10, le=1e6)] = 400
    estimator: Literal[ESTIMATORS] = "mlfbm"  # type: ignore[valid-type]
    fragment_px: Annotated[int, Field(ge=9, le=41)] = 15
    ref_fragment_px: Annotated[int, Field(ge=9, le=61)] | None = None
    starts: Literal["screened", "nine"] = "screened"
    fragment_fit: Literal["shift", "rst"] = "shift"
    max_fragments: Annotated[int, Field(ge=20, le=1_000_000)] = 2500
    blur_px: _Blur = 1.6
    ref_blur_px: _Blur = 1.6
    noise: tuple[_Finite, _Finite] | None = None
    ref_noise: tuple[_Finite, _Finite] | None = None
    model: Literal[MODELS] = "auto"  # type: ignore[valid-type]
    max_error: Annotated[float, Field(gt=0, le=1e6)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0

    @field_validator(*_PATHS, mode="before")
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


def resolve_settings(
    chosen: dict[str, Any], config_file: Path | None = None, preset: str | None = None, base: Settings | None = None
) -> Settings:
    """What was chosen beats the config file, which beats the preset, which beats `base`. None means not chosen."""
    values = base.model_dump() if base else {}
    for path in (_preset_path(preset) if preset else None, config_file):
        if path is not None:
            values = _merged(values, _read_config(path), str(path)).model_dump()
    _reject_unknown(chosen, "settings")
    return _merged(values, {key: value for key, value in chosen.items() if value is not None}, "settings")


def _merged(values: dict[str, Any], changes: dict[str, Any], source: str) -> Settings:
    _reject_unknown(changes, source)
    # A band is named by number or by wavelength, so naming it one way undoes an earlier choice of the other.
    for ways in ({"bidx", "wavelength"}, {"ref_bidx", "ref_wavelength"}):
        if ways <= changes.keys():
            raise InputError(f"{source}: {' and '.join(sorted(ways))} both name the band; give one of them")
        if ways & changes.keys():
            values = values | dict.fromkeys(ways)
    try:
        return Settings.model_validate(values | changes)
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        raise InputError(f"{source}: {key} = {changes.get(key)!r} cannot be used; {problem['msg']}") from None


def _reject_unknown(changes: dict[str, Any], source: str) -> None:
    for key in changes:
        if key not in Settings.model_fields:
            nearest = difflib.get_close_matches(key.lower(), Settings.model_fields, 1, 0)[0]
            raise InputError(f"{source}: there is no setting {key!r}; the nearest is {nearest!r}")


def _preset_path(name: str) -> Path:
    if name not in (known := presets()):
        raise InputError(f"there is no preset {name!r}; choose from {', '.join(known)}")
    return known[name]


def _read_config(path: Path) -> dict[str, Any]:
    text = read_text(path, MOST_CONFIG_BYTES, fallback="latin-1")
    try:
        written = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML ({error}); write one `name = value` a line") from None
    values = {}
    for name, value in written.items():
        if (key := name.lower().replace("-", "_")) in values:
            raise InputError(f"{path}: sets {key!r} twice; remove one")
        values[key] = _beside(path, value) if key in _PATHS else value.lower() if isinstance(value, str) else value
    return values


def _beside(config: Path, value: Any) -> Any:
    """A relative path in a config starts from the config's folder."""
    if isinstance(value, list):
        return [_beside(config, each) for each in value]
    return starting_from(config.parent, value) if isinstance(value, str) and value else value
