"""Where one band lies in the band that was matched."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fbmreg.geometry.steps import Chain
from fbmreg.geometry.transforms import PlaneMap


@dataclass(frozen=True)
class BandOffset:
    """A `Step` that takes a band's pixels to the matched band's, which are those that all other steps know."""

    onto_matched: PlaneMap

    smooth_px = math.inf

    def forward(self, moving: np.ndarray, before: Chain) -> np.ndarray:
        return before.forward(self.onto_matched(moving))

    def back(self, reference: np.ndarray, before: Chain) -> np.ndarray:
        return self.onto_matched.inverse(before.back(reference))

    def stored(self) -> dict[str, Any]:
        return self.onto_matched.stored()
