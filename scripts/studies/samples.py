"""Pairs of fragments, each with the geometry that it should have."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import ndimage

import fbmreg
from fbmreg.errors import InputError
from fbmreg.estimators.mlfbm.dense import inverse_linear_part
from fbmreg.estimators.pair import RADIANS, FragmentPair, centred_coordinates
from fbmreg.fine_stage.noise import estimate_noise
from fbmreg.geometry.image import Image
from fbmreg.geometry.pixels import Box, Transform
from fbmreg.geometry.transforms import jacobian
from fbmreg.records.settings import Settings
from fbmreg.scenes.scene import open_scenes
from fbmreg.sensor.resolution import Softened
from fbmreg.simulation.fragments import FragmentCase

_DEFAULT = Settings()
_SURROUND = 4  # reference pixels beyond each side of the moving fragment
_COARSER = 2
_LEAST_FRAGMENTS = 10
_ANY_ERROR_PX = 1000


@dataclass(frozen=True)
class Sample:
    pairs: list[FragmentPair]
    expected: np.ndarray  # (fragments, 4): Eq. 1, with α in degrees
    positions: np.ndarray | None = None  # (fragments, 2) in the scene, if `expected` is only a fit and not the truth

    @property
    def starts(self) -> np.ndarray:
        """The right rotation and scale, and the nearest whole pixel."""
        return self.expected * (0, 0, 1, 1)

    def __getitem__(self, part: slice) -> "Sample":
        return Sample(self.pairs[part], self.expected[part], None if self.positions is None else self.positions[part])

    def changed(self, **changes) -> "Sample":
        return replace(self, pairs=[replace(pair, **changes) for pair in self.pairs])

    def unblurred(self) -> "Sample":
        """For the paper's own model."""
        fragments = [(pair.reference, pair.moving) for pair in self.pairs]
        return replace(self, pairs=_with_blind_noise(fragments, (0.0, 0.0)))


def simulated(case: FragmentCase, count: int, rng: np.random.Generator) -> Sample:
    coordinates, noise = centred_coordinates((case.sizes[1],) * 2), tuple(float(std**2) for std in case.noise_std)
    blur_px = tuple(map(float, case.blur_px))
    pairs = [FragmentPair(*pair, coordinates, noise, blur_px) for pair in islice(case.draw(rng), count)]
    return Sample(pairs, np.tile(case.rst, (count, 1)).astype(float))


def injected(
    bands: tuple[np.ndarray, np.ndarray], count: int, rng: np.random.Generator, degrees: float = 0, side: int = 15
) -> Sample:
    """From two bands of one scene, as a sensor with pixels twice as large would see them, at random subpixel shifts."""
    # This takes a blur of half a pixel to half of the new pixel.
    reference, moving = (ndimage.gaussian_filter(band, 0.5 * np.sqrt(_COARSER**2 - 1)) for band in bands)
    near = ndimage.binary_dilation(np.isnan(reference + moving), iterations=4)
    spline = ndimage.spline_filter(np.nan_to_num(moving, nan=np.nanmean(moving)), 5)
    reach = _COARSER * (side // 2 + _SURROUND)
    clear = ~ndimage.maximum_filter(near, 2 * reach + 1, mode="constant", cval=True)
    fragments, expected = [], []
    for row, col in rng.choice(np.argwhere(clear), count):
        rst = np.array([*rng.uniform(-0.5, 0.5, 2), degrees, 1])
        offsets = np.tensordot(
            inverse_linear_part(rst * RADIANS), centred_coordinates((side, side)) - rst[:2, None, None], 1
        )
        positions = _COARSER * offsets + np.reshape((row, col), (2, 1, 1))
        around = reference[row - reach : row + reach + 1 : _COARSER, col - reach : col + reach + 1 : _COARSER]
        fragments.append((around.copy(), ndimage.map_coordinates(spline, positions, order=5, prefilter=False)))
        expected.append(rst)
    return Sample(_with_blind_noise(fragments), np.array(expected))


@dataclass(frozen=True)
class Registered:
    """Any two images, and the affine registration that stands in for the truth (§4.4)."""

    reference: Image
    moving: Image
    forward: Transform

    def coarsened(self, reference_factor: int, moving_factor: int) -> "Registered":
        reference = Softened(self.reference, self.reference.box, reference_factor)
        moving = Softened(self.moving, self.moving.box, moving_factor)
        return Registered(reference, moving, lambda points: reference.from_image(self.forward(moving.to_image(points))))

    def sample(self, count: int, rng: np.random.Generator, side: int = 15) -> Sample:
        """Whole fragments that do not overlap, on the images' own pixels (§4.3)."""
        boxes = [box for box in self.moving.box.tiles(side, side) if box.shape == (side, side)]
        fragments, expected, positions = [], [], []
        for box in (boxes[index] for index in rng.permutation(len(boxes))):
            position, linear = self.forward(box.middle), jacobian(self.forward, box.middle)[::-1, ::-1]
            scale = abs(np.linalg.det(linear)) ** -0.5
            around = Box.around(np.floor(position) + 0.5, round((side // 2) / scale) + _SURROUND)
            pair = self.reference.read(around).astype(float), self.moving.read(box).astype(float)
            if all(np.isfinite(each).all() and np.ptp(each) > 0 for each in pair):
                rst = np.array([0, 0, np.arctan2(linear[1, 0] - linear[0, 1], np.trace(linear)), scale])
                rst[:2] = np.linalg.solve(inverse_linear_part(rst), (around.middle - position)[::-1])
                fragments.append(pair)
                expected.append(rst / RADIANS)
                positions.append(box.middle)
            if len(fragments) == count:
                break
        if len(fragments) < _LEAST_FRAGMENTS:
            raise InputError(f"the images share only {len(fragments)} whole fragments; choose a larger overlap")
        return Sample(_with_blind_noise(fragments), np.array(expected), np.array(positions))


@contextmanager
def registered(reference: str, moving: str, **settings: object) -> Iterator[Registered]:
    with tempfile.TemporaryDirectory() as folder:
        start = fbmreg.coarse(reference, moving, Path(folder, "coarse.json"), **{"model": "affine"} | settings)
        solution = fbmreg.fine(start, Path(folder, "solution.json"), max_error=_ANY_ERROR_PX)
    with open_scenes(reference, moving, solution.settings) as scenes:
        yield Registered(scenes.reference.image, scenes.moving.image, solution.mapping.build().forward)


def _with_blind_noise(fragments, blur_px=(_DEFAULT.ref_blur_px, _DEFAULT.blur_px)) -> list[FragmentPair]:
    """As the fine stage would hand them to the estimator."""
    side = min(len(each) for pair in fragments for each in pair)
    noise = [
        estimate_noise(np.array([pair[image][:side, :side] for pair in fragments[:400]]), blur_px[image])
        for image in (0, 1)
    ]
    return [
        FragmentPair(
            *pair,
            centred_coordinates(pair[1].shape),
            tuple(float(each.variance(values.mean())) for each, values in zip(noise, pair, strict=True)),
            blur_px,
        )
        for pair in fragments
    ]
