"""Presets and config files, and how they combine with the options of a call."""

import difflib
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_CONFIG_BYTES
from fbmreg.io.paths import PathLike, starting_from
from fbmreg.io.text import read_text
from fbmreg.records.choices import presets
from fbmreg.records.settings import PATH_SETTINGS, Settings


def resolve_settings(
    chosen: dict[str, Any], config_file: PathLike | None = None, preset: str | None = None, base: Settings | None = None
) -> Settings:
    """What was chosen beats the config file, which beats the preset, which beats `base`. None means not chosen."""
    values = base.model_dump() if base else {}
    for path in (_preset_path(preset) if preset else None, None if config_file is None else Path(config_file)):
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
    # A blur that is set is used as it is. Only where it equals the default does that need saying.
    for blur, measure in (("blur_px", "measure_blur"), ("ref_blur_px", "measure_ref_blur")):
        if changes.get(blur) == Settings.model_fields[blur].default:
            values = values | {measure: False}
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
    text = read_text(path, MOST_CONFIG_BYTES)
    try:
        written = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML ({error}); write one `name = value` a line") from None
    values = {}
    for name, value in written.items():
        if (key := name.lower().replace("-", "_")) in values:
            raise InputError(f"{path}: sets {key!r} twice; remove one")
        lowered = value.lower() if isinstance(value, str) else value
        values[key] = _beside(path, value) if key in PATH_SETTINGS else lowered
    return values


def _beside(config: Path, value: Any) -> Any:
    """A relative path in a config starts from the config's folder."""
    if isinstance(value, list):
        return [_beside(config, each) for each in value]
    return starting_from(config.parent, value) if isinstance(value, str) and value else value
