"""From the arguments of a public function to its settings and its two open scenes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fbmreg.io.configs import resolve_settings
from fbmreg.io.paths import PathLike
from fbmreg.io.stac import with_items_listed
from fbmreg.records.settings import Settings
from fbmreg.scenes.in_memory import ImageLike, InMemoryInputs, with_files
from fbmreg.scenes.scene import Scenes, open_scenes


def as_list(moving: Any) -> list[Any]:
    """One image, or any collection of them."""
    return list(moving) if isinstance(moving, list | tuple | set | Iterator) else [moving]


def are_several(images: list[Any], list_file: PathLike | None) -> bool:
    """Whether these are more than one pair's moving image. A STAC collection stands for its items."""
    if len(images) != 1 or list_file is not None:
        return True
    return isinstance(images[0], str | os.PathLike) and len(with_items_listed([os.fspath(images[0])])) > 1


@contextmanager
def opened_inputs(
    stage_path: Path,
    reference: ImageLike,
    moving: ImageLike,
    settings: dict[str, Any],
    config_file: PathLike | None,
    preset: str | None,
    overwrite: bool,
    defaults: Settings | None = None,
    all_bands: bool = True,
) -> Iterator[tuple[Scenes, Settings]]:
    """The scenes stay open for as long as the block lasts. Those in memory are saved beside the stage file."""
    with InMemoryInputs(stage_path, overwrite, reference, moving, *settings.values()) as file_of:
        chosen = resolve_settings(with_files(settings, file_of), config_file, preset, defaults)
        paths = file_of(reference, "reference"), file_of(moving, "moving")
        with open_scenes(*paths, chosen, all_bands=all_bands) as scenes:
            yield scenes, chosen
