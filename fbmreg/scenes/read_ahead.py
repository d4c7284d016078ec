"""Decoding two large scenes on a core that is idle, while the pipeline's libraries are still being imported."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, zip_longest

from fbmreg._runtime.workers import Workers
from fbmreg.errors import InputError
from fbmreg.io.paths import is_remote
from fbmreg.io.raster.levels import has_levels
from fbmreg.scenes.scene import Scene, Scenes

_STRIP_ROWS = 512
_LEAST_PIXELS = 10_000_000


@contextmanager
def reading_ahead(scenes: Scenes, workers: Workers) -> Iterator[None]:
    """Fill GDAL's cache for as long as the block lasts. Only scenes of about one size are sure to be read whole."""
    both = scenes.reference, scenes.moving
    areas = [scene.raster.part.area for scene in both]
    if min(areas) < max(_LEAST_PIXELS, max(areas) / 2) or not all(map(_stays_cached, both)):
        yield
        return
    is_over = threading.Event()
    strips = ([(each, box) for box in each.raster.part.tiles(_STRIP_ROWS, each.raster.grid.width)] for each in both)

    def read() -> None:
        with suppress(InputError):  # the pipeline will meet it again, and say so
            for scene, box in filter(None, chain.from_iterable(zip_longest(*strips))):
                if is_over.is_set():
                    return
                scene.raster.read_values([scene.unmasked.index], box)

    with workers.meanwhile(read):
        try:
            yield
        finally:
            is_over.set()


def _stays_cached(scene: Scene) -> bool:
    """Nothing is fetched ahead, nor decoded together with other bands, nor where a coarser level may do."""
    raster = scene.raster
    is_alone = raster.dataset.count == 1 or not raster.is_interleaved
    return is_alone and not any(map(is_remote, raster.dataset.files)) and not has_levels(scene.unmasked)
