"""Ground that moves, with its true displacement. Each takes reference pixels (2, ...) to how far that ground went."""

import numpy as np

from fbmreg.geometry.pixels import Box, Transform, along

_STEPS = 40
_MODULE_PX = 90


def glacier(box: Box, speed_px: float, half_width_px: float, degrees: float) -> Transform:
    """A straight tongue through the middle of the box. As in Glen's flow law, its speed falls as the fourth power."""

    def flow(points: np.ndarray) -> np.ndarray:
        direction, across = _axes(box, degrees, points)
        return direction * speed_px * np.maximum(1 - (across / half_width_px) ** 4, 0)

    return flow


def fault(box: Box, slip_px: float, degrees: float) -> Transform:
    """One side of a line through the middle of the box slides along it."""

    def flow(points: np.ndarray) -> np.ndarray:
        direction, across = _axes(box, degrees, points)
        return direction * slip_px * (across > 0)

    return flow


def landslide(middle: tuple[float, float], radius_px: float, slip_px: tuple[float, float]) -> Transform:
    """A round patch that moves one way, and slows to nothing at its rim."""

    def flow(points: np.ndarray) -> np.ndarray:
        distances = np.hypot(*(points - along(middle, points)))
        return along(slip_px, points) * np.maximum(1 - (distances / radius_px) ** 4, 0)

    return flow


def striped(header_error: Transform, box: Box, degrees: float, rng: np.random.Generator, rms_px: float) -> Transform:
    """With a satellite's jitter along a track so many degrees from straight down, and its modules' steps across it."""
    steps = rng.normal(0, rms_px / 2, (2, 2 * max(box.shape) // _MODULE_PX + 1))
    periods, phases = rng.uniform(50, 100, 2), rng.uniform(0, 1, 2)

    def seen(points: np.ndarray) -> np.ndarray:
        direction, across = _axes(box, degrees, points)
        turns = np.sum(direction * points, 0) / along(periods, points) + along(phases, points)
        jitter = rms_px / np.sqrt(2) * np.sin(2 * np.pi * turns)
        return header_error(points) + jitter + steps[:, (across // _MODULE_PX).astype(int)]

    return seen


def came_from(flow: Transform, header_error: Transform) -> Transform:
    """The true mapping: from a moving pixel to where its ground lay in the reference."""

    def truth(points: np.ndarray) -> np.ndarray:
        seen = found = header_error(points)
        for _ in range(_STEPS):
            found, before = seen - flow(found), found
            if np.allclose(found, before, rtol=0, atol=1e-6):
                break
        return found

    return truth


def _axes(box: Box, degrees: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction of a line, so many degrees from straight down, and each point's distance to the right of it."""
    sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    cols, rows = points - along(box.middle, points)
    return along((sin, cos), points), cols * cos - rows * sin
