"""What a caller may give in place of a path: a record for a stage file, and a dataset or an array for a raster."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fbmreg.errors import InputError
from fbmreg.io.outputs.atomic import check_outputs
from fbmreg.io.paths import PathLike
from fbmreg.io.stage_files import AnyStage, read_stage
from fbmreg.records.stages import IN_MEMORY, Stage
from fbmreg.scenes.in_memory import ImageLike, names_behind, own_file, write_as_file


def stage_of(given: PathLike | AnyStage, kind: type[AnyStage]) -> tuple[AnyStage, Path]:
    """The record, and the path that its inputs are sought from."""
    if isinstance(given, kind):
        return given, IN_MEMORY
    if isinstance(given, Stage):
        raise InputError(f"a {given.stage} record was given; give a {kind.model_fields['stage'].default} one")
    return read_stage(Path(given), kind), Path(given)


class Keeper:
    """Gives each raster a file. One that has none is saved beside the stage file, which has to name it."""

    def __init__(self, stage_path: Path, overwrite: bool, *inputs: Any) -> None:
        self._stage_path, self._overwrite, self._inputs = stage_path, overwrite, names_behind(*inputs)

    def __call__(self, given: ImageLike, role: str) -> str:
        if (name := own_file(given, role)) is not None:
            return name
        copy = self._stage_path.with_name(f"{self._stage_path.stem}.{role}.tif")
        check_outputs([self._stage_path, copy], [*self._inputs, *names_behind(given)], self._overwrite)
        write_as_file(copy, given, role)
        return str(copy)


def with_files(settings: dict[str, Any], file_of: Callable[[Any, str], str]) -> dict[str, Any]:
    """With a path for each mask and DEM tile."""
    masks = {key: file_of(settings[key], key) for key in ("mask", "ref_mask") if settings.get(key) is not None}
    if (dem := settings.get("dem")) is None:
        return settings | masks
    tiles = dem if isinstance(dem, list | tuple) else [dem]
    return settings | masks | {"dem": [file_of(tile, f"dem-{number}") for number, tile in enumerate(tiles, 1)]}
