"""From the arguments of a public function to its settings and its two open scenes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fbmreg.io.configs import resolve_settings
from fbmreg.io.paths import PathLike
from fbmreg.records.settings import Settings
from fbmreg.scenes.in_memory import ImageLike, InMemoryInputs, with_files
from fbmreg.scenes.scene import Scenes, open_scenes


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
