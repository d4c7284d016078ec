"""How a product's bands lie on the one that was matched, and the CE90 that each then has."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fbmreg.geolocation.figures import SampledErrors
from fbmreg.geometry.band_offset import BandOffset
from fbmreg.geometry.transforms import jacobian
from fbmreg.pipeline.bands.claim import BandsOnGrid
from fbmreg.records.assessment import BandError, to_millimetres

_POSITIONS = 800  # a cube has hundreds of bands


def band_errors(grids: Sequence[BandsOnGrid], errors: SampledErrors, metres: np.ndarray) -> Iterator[BandError]:
    """One for each band that should show the ground.

    Args:
        grids: The product's bands, as they were measured.
        errors: Of the matched band, at its pixels.
        metres: (n, 2, 2): at those, from a step in the reference's pixels to metres east and north.
    """
    some = slice(None, None, math.ceil(len(metres) / _POSITIONS))
    positions = errors.positions[:, some]
    to_metres = metres[some] @ jacobian(grids[0].found.mapping.smooth.forward, positions)
    pixel_m = math.sqrt(np.median(np.abs(np.linalg.det(to_metres))))
    thinned = replace(errors, located=errors.located[:, some], unlocated=errors.unlocated[:, some])
    whole_ce90, thinned_ce90 = errors.figures.ce90, thinned.figures.ce90

    def moves(offset: BandOffset | None) -> np.ndarray:
        """The product puts a band's pixel where it puts the matched band's, and its ground lies an offset away."""
        steps = positions - offset(positions) if offset else np.zeros_like(positions)
        return np.einsum("nab,bn->an", to_metres, steps)

    for grid in grids:
        measured = grid.alignment.bands(is_each_own=True) if grid.alignment else grid.measured
        for index in grid.indices:
            about = grid.scene.bands.get(index)
            named = {"name": grid.name(index), "wavelength_nm": about.wavelength_nm if about else None}
            if index not in measured:
                yield from [BandError.model_validate(named)] * (index in grid.unmatched)
                continue
            band = measured[index]
            own = moves(band.offset)
            # An offset that is within its error must not decide a verdict.
            with_own = replace(thinned, located=thinned.located + own) if band.size_px else thinned
            figures = {
                "east_m": own[0].mean(),
                "north_m": own[1].mean(),
                "rms_m": math.sqrt(np.mean(np.sum(own**2, 0))),
                "std_m": band.error_px * pixel_m,
                "ce90_m": max(whole_ce90 + with_own.figures.ce90 - thinned_ce90, 0),
            }
            yield BandError.model_validate(named | to_millimetres(figures) | {"is_apart": band.size_px > 0})
