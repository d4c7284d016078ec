"""Cameras that are known only by how heights lean their image: a frame camera, and parallel rays as its limit.

Ground at a height `rise` above the level plane is shown `rise · (lean + spread · (level − middle))` from where it is.
`spread` is one over the camera's height above that plane, however the camera is tilted, and 0 for parallel rays.
"""

import numpy as np

from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box, along
from fbmreg.geometry.rays import RayKind, Rays


def leaning(kind: RayKind, image: Box, heights: Heights, lean: np.ndarray, spread: float = 0.0) -> Rays:
    """The rays of such a camera.

    Args:
        kind: "frame", "parallel", or "none" for rays that are upright.
        image: Where the raw image lies, in pixels of the map-projected one.
        heights: The ground's. The level plane is at their mean.
        lean: (2,) pixels for each metre of height, at the middle of `image`.
        spread: In 1/m.
    """
    level = image.lattice(2)
    middle = along(image.middle, level)
    nodes = heights.mean, heights.mean + 1000
    passes = [level - (node - heights.mean) * (along(lean, level) + spread * (level - middle)) for node in nodes]
    frame = {}
    if spread > 0:
        nadir = (image.middle - lean / spread).round(1).tolist()
        frame = {"nadir": nadir, "altitude_km": max(round((heights.mean + 1 / spread) / 1000, 3), 0.001)}
    return Rays.through(kind, level, nodes, passes, 1).describing(image, heights.mean, heights.metres, **frame)
