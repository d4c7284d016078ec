"""What other sensors would make of an optical image. Each keeps its geometry exactly, and none keeps its brightness."""

import numpy as np
from scipy import ndimage

_CLASSES, _LOOKS = 7, 4


def _classes(values: np.ndarray, smooth_px: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter(np.nan_to_num(values, nan=np.nanmedian(values)), smooth_px)
    return np.digitize(smooth, np.quantile(smooth, np.linspace(0, 1, _CLASSES + 1)[1:-1]))


def radar(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Power: each class of brightness gets an echo of its own, under the speckle of four looks."""
    echoes = ndimage.gaussian_filter(10 ** rng.uniform(-1.8, -0.5, _CLASSES)[_classes(values, 1.0)], 0.5)
    return echoes * rng.gamma(_LOOKS, 1 / _LOOKS, values.shape)


def thematic_map(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Generalised classes in flat greys, of which several share one."""
    greys = rng.permutation(np.arange(_CLASSES) % 4)[_classes(values, 2.5)] * 50.0 + 60
    return ndimage.gaussian_filter(greys, 0.6) + rng.normal(0, 1, values.shape)


def thermal(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Soft and noisy, and warmest where the image is neither bright nor dark."""
    ranks = np.argsort(np.argsort(np.nan_to_num(values), None)).reshape(values.shape) / values.size
    warmth = ndimage.gaussian_filter(np.cos(2 * np.pi * (ranks - rng.uniform(0.4, 0.6))), 1.2)
    return 20_000 + 1000 * (warmth + rng.normal(0, 0.1, values.shape))


SENSORS = {"radar": radar, "map": thematic_map, "thermal": thermal}
