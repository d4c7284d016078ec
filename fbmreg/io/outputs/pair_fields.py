"""The field of one pair of a series, kept on disk so that neither memory nor a new date needs it measured again."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from fbmreg.errors import InputError
from fbmreg.geometry.flow import Flow
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.pixels import Box
from fbmreg.io.outputs import geotiff
from fbmreg.io.raster.datasets import quiet_gdal, window_of
from fbmreg.records.mapping import MappingRecord
from fbmreg.records.tracked import PairHeader
from fbmreg.tracking.measured import Motion

_TAG = "FBMREG_PAIR"
_STEPS = 1024  # to a pixel: rounding to them halves the file
_LAYOUT = {"interleave": "pixel", "blockxsize": "128", "blockysize": "128"}


@dataclass(frozen=True)
class PairField:
    """Where the ground of one image lies in another: at `mapping.inverse(pixel + displacement)`."""

    path: Path
    header: PairHeader

    @classmethod
    def write(cls, path: Path, measured: tuple[Motion, Mapping]) -> PairField:
        motion, mapping = measured
        rows, cols = motion.status.shape
        header = PairHeader(
            origin=motion.flow.origin,
            step=motion.flow.step,
            shape=(rows, cols),
            mapping=MappingRecord.of(replace(mapping.level, ref_swath=mapping.ref_swath)),
            pixel_px=motion.pixel_px,
            measured=float(motion.is_measured.mean()),
        )
        with geotiff.create(path, Grid(width=cols, height=rows), 6, "float32", math.nan, _LAYOUT) as target:
            target.update_tags(**{_TAG: header.model_dump_json()})
            errors = np.maximum(_rounded(np.sqrt(motion.variances)), 1 / _STEPS)
            bands = *_rounded(motion.flow.values), *errors, motion.status, _rounded(np.sqrt(motion.suspected))
            target.write(np.array(bands, np.float32))
        return cls(path, header)

    @classmethod
    def read(cls, path: Path) -> PairField | None:
        """None if it has been damaged."""
        try:
            with quiet_gdal(), rasterio.open(path) as dataset, np.errstate(all="ignore"):
                for _, window in dataset.block_windows():
                    # That is all that shows of the damage to one that has no checksum.
                    if (dataset.read(window=window) * _STEPS % 1 > 0).any():
                        return None
                return cls(path, PairHeader.model_validate_json(dataset.tags()[_TAG]))
        except (RasterioError, KeyError, ValueError):
            return None

    def around(self, pixels: np.ndarray, margin: int) -> Motion | None:
        """Its nodes around pixels (2, n) of the first image, and so many more. None if it has none there."""
        header = self.header
        origin, step = np.array([header.origin, header.step])
        box = Box.around((pixels - origin[:, None]) / step[:, None], margin).within(Box.of(header.shape))
        if not box.area:
            return None
        try:
            with rasterio.open(self.path) as dataset:
                values = dataset.read(window=window_of(box))
        except RasterioError:
            raise InputError(f"{self.path}: can no longer be read; run the command again") from None
        flow = Flow(tuple(origin + box.corner * step), header.step, values[:2])
        status = values[4].astype(np.uint8)
        suspected = np.sum(values[5:] ** 2, 0)  # older pairs have no such band
        return Motion(flow, values[2:4] ** 2, suspected, status, values[4], status == 0, header.pixel_px)


def _rounded(lengths: np.ndarray) -> np.ndarray:
    return np.round(lengths * _STEPS) / _STEPS
