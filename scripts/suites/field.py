"""The dense score beside the fragments: its cost, its scatter and its pixel locking; and how finely `track` sees."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage
from studies.crops import load

from fbmreg._runtime.startup import reuse_freed_memory
from fbmreg._runtime.workers import working
from fbmreg.field.dense import BandPair, DenseScore, dense_score
from fbmreg.field.filters import Filters
from fbmreg.field.score import BLOCK
from fbmreg.fine_stage.matching import Matcher, MatchOptions, in_clusters
from fbmreg.fine_stage.textures import correlation_of, textures_of
from fbmreg.fine_stage.tiling import clusters_at
from fbmreg.fitting.calibration import robust_std
from fbmreg.geometry.image import ArrayImage, shrunk
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box, along, centres
from fbmreg.geometry.transforms import Polynomial
from fbmreg.sensor.resolution import CommonResolution
from suites.parts import Bench, Case, Column, Part
from suites.tracking import BOX, OURS, cells, track, write_moved

WINDOW = 16  # pixels a side, of a fragment and of a window of the dense score
REPEATS = 7


class Compared:
    """Both estimators on the same squares of two images, where the moving one shows each place `shift` further on."""

    def __init__(self, reference: np.ndarray, moving: np.ndarray, shift: tuple[float, float], workers) -> None:
        self.workers, self.shift = workers, shift
        self.box = Box.of(tuple(side // WINDOW * WINDOW for side in reference.shape)).grown(-WINDOW)
        self.mapping = Mapping(Polynomial.affine(np.column_stack([np.eye(2), np.negative(shift)])))
        pair = CommonResolution.of(ArrayImage(reference), ArrayImage(moving), self.mapping)
        middles = centres(Box(*(side // WINDOW for side in self.box))).reshape(2, -1) * WINDOW
        self.clusters = clusters_at(pair.moving, middles, WINDOW)
        self.matcher = Matcher.of(pair, self.clusters, self.mapping, MatchOptions(fragment_px=WINDOW))
        self.points = self.fragments()
        textures = textures_of(self.matcher, middles, middles)
        correlation = correlation_of(pair, self.mapping, self.points[self.points.inliers], textures)
        self.band = BandPair(pair.reference, pair.moving, Filters.of(*textures, correlation))

    def fragments(self):
        return in_clusters(self.matcher.match(self.clusters, self.mapping, self.workers))

    def dense(self) -> DenseScore:
        def to_moving(points: np.ndarray) -> np.ndarray:
            return points + along(self.shift, points)

        return dense_score(self.band, to_moving, self.box, self.workers, smooth_blocks=16, by_pixel=False)

    def misses(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the fragments and of the dense score, each (2, n), on the squares whose fragments matched."""
        side = WINDOW // BLOCK
        score, information, _ = ([shrunk(term.copy(), side).ravel() for term in each] for each in self.dense())
        matrices = np.array(information)[[0, 1, 1, 2]].T.reshape(-1, 2, 2) + 1e-6 * np.eye(2)
        steps = np.linalg.solve(matrices, np.transpose(score)[..., None])[..., 0].T
        fragments = self.mapping.forward(self.points.moving) - self.points.reference
        return fragments[:, self.points.inliers], steps[:, self.points.inliers]


def cost(bench: Bench) -> Iterator[tuple[str, Case]]:
    """On one thread, from the images' values to the sums of each block. The two take turns, and the quickest counts."""
    bands = [load(bench.imagery, f"zion/landsat_b{band}.tif", 1)[200:1000, 200:1000] for band in (2, 5)]
    reuse_freed_memory()  # as the command does
    with working(1, None) as workers:
        compared = Compared(*bands, (0, 0), workers)
        seconds: dict[str, list[float]] = {"fragments": [], "dense": []}
        for _ in range(REPEATS):
            for name, own in seconds.items():
                start = time.perf_counter()
                getattr(compared, name)()
                own.append(time.perf_counter() - start)
    fragments, dense = (1e9 * min(each) / compared.box.area for each in seconds.values())
    yield (
        "Landsat 8, blue and near infrared",
        {"dense_ns": dense, "fragments_ns": fragments, "times": fragments / dense},
    )


def accuracy(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Two bands of one scene, each averaged over 4 × 4 pixels, from corners one pixel apart."""
    sources = {
        "blue and red": ("zion/landsat_b2.tif", "zion/landsat_b4.tif"),
        "blue and near infrared": ("zion/landsat_b2.tif", "zion/landsat_b5.tif"),
    }
    sensors = {"a blur of half a pixel": 1.65, "plain means": 0.0}  # the Gaussian before the means, in source pixels
    for name, files in sources.items():
        for sensor, blur in sensors.items():
            first, second = (ndimage.gaussian_filter(load(bench.imagery, file, 1), blur) for file in files)
            rows, cols = ((side - 4) // 4 * 4 for side in first.shape)
            reference = shrunk(first[4 : 4 + rows, 4 : 4 + cols].astype(np.float32), 4)
            found = []
            for offset in (1, 3):  # what the bands differ by is the same at both, and pixel locking is opposite
                moving = shrunk(second[4 - offset :, 4 - offset :][:rows, :cols].astype(np.float32), 4)
                with working(None, None) as workers:
                    found.append(Compared(reference, moving, (offset / 4,) * 2, workers).misses())
            case = {}
            for index, estimator in enumerate(("fragments", "dense")):
                misses = [each[index] - np.median(each[index], 1, keepdims=True) for each in found]
                case[f"{estimator}_px"] = robust_std(np.concatenate(misses, 1))
                case[f"{estimator}_locking"] = (np.median(found[1][index]) - np.median(found[0][index])) / 2
            yield f"{name}, {sensor}", case


def waves(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Waves of 0.5 px, whose crests run obliquely."""
    for correlation in (0.9, 0.5):
        case = {}
        for length in WAVE_LENGTHS:

            def flow(points: np.ndarray, length: int = length) -> np.ndarray:
                phase = 2 * np.pi * (0.96 * points[1] + 0.28 * points[0]) / length
                return np.array([0.5 * np.cos(phase), 0 * phase])

            folder = bench.work / f"{correlation}-{length}"
            write_moved(folder, bench.imagery, flow, correlation, bench.seed)
            track(OURS, folder, "--step", 4, "--model", "none")
            positions, measured, _ = cells(folder)
            is_found = np.isfinite(measured[0])
            truth = flow(positions)[0, is_found]
            case[str(length)] = np.polyfit(truth, measured[0, is_found], 1)[0]
        yield bench.seeded(str(correlation)), case


def small_ground(bench: Bench) -> Iterator[tuple[str, Case]]:
    """Squares among still ground, judged by the cell at the middle of each."""
    pitch = 72
    for side, slip in ((12, 0.8), (12, 2), (12, 10), (20, 0.8), (20, 2), (20, 10)):

        def flow(points: np.ndarray, side: int = side, slip: float = slip) -> np.ndarray:
            return np.multiply.outer([0.8, 0.6], slip * (np.abs(points % pitch - 36).max(0) < side / 2))

        folder = bench.work / f"{side}-{slip}"
        write_moved(folder, bench.imagery, flow, 0.9, bench.seed, moves_reference=True)
        track(OURS, folder)
        positions, measured, stds = cells(folder)
        is_middle = (positions % pitch == 36).all(0) & BOX.holds(positions)
        misses, stated = (np.hypot(*each)[is_middle] for each in (measured - flow(positions), stds))
        is_wrong = misses > 3 * stated
        is_measured = (misses < slip / 3) & ~is_wrong
        case = {"measured": is_measured.mean(), "wrong": is_wrong.mean()}
        yield bench.seeded(f"{side} px across, by {slip} px"), case | {"unknown": 1 - sum(case.values())}


WAVE_LENGTHS = (12, 16, 24, 32, 48)
_real = partial(Part, needs_imagery=True, when="full")
PARTS = [
    _real(
        "field-cost",
        cost,
        "on",
        [
            Column("dense_ns", "dense score, ns a pixel", ".0f"),
            Column("fragments_ns", "fragments, ns a pixel", ".0f"),
            Column("times", "times as quick", ".0f", "high", noise=0.25),
        ],
    ),
    _real(
        "field-accuracy",
        accuracy,
        "bands, and sensor",
        [
            Column("dense_px", "dense score: error, px", ".3f", "low"),
            Column("fragments_px", "fragments: error, px", ".3f"),
            Column("dense_locking", "dense score: pixel locking, px", "+.3f", 0.0, floor=0.002),
            Column("fragments_locking", "fragments: pixel locking, px", "+.3f"),
        ],
    ),
    _real(
        "field-waves",
        waves,
        "correlation between the dates",
        [Column(str(length), f"{length} px long", ".0%", "high", floor=0.02) for length in WAVE_LENGTHS],
    ),
    _real(
        "field-small",
        small_ground,
        "ground that moved",
        [
            Column("measured", "measured", ".0%", "high", floor=0.05),
            Column("unknown", "wide or empty", ".0%"),
            Column("wrong", "over three standard errors off", ".0%", "low", floor=0.03),
        ],
    ),
]
