"""The one result of a run, in memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fbmreg.datum.displacements import Displacements
from fbmreg.datum.ground import GroundMap
from fbmreg.fitting.calibration import APART_PX
from fbmreg.geometry.mapping import Mapping
from fbmreg.geometry.transforms import Polynomial
from fbmreg.notices import Notice
from fbmreg.records.accuracy import Accuracy, CheckPoints, ErrorMap, Fit
from fbmreg.records.bands import BandCheck
from fbmreg.records.inputs import Input
from fbmreg.records.mapping import BandRecord, HeaderError, ReliefRecord
from fbmreg.records.settings import Settings
from fbmreg.records.stages import CoarseCheck, NetworkRecord
from fbmreg.records.table import Table
from fbmreg.tiepoints import TiePoints
from fbmreg.version import __version__


@dataclass(frozen=True, kw_only=True)
class CoarseRegistration:
    """A mapping that is good to about a pixel. The fields are those of a `Stage`, but the mapping is ready to use."""

    reference: Input
    moving: Input
    settings: Settings
    mapping: Mapping
    coarse: CoarseCheck
    notices: tuple[Notice, ...]
    fbmreg_version: str = __version__
    alternatives: tuple[tuple[str, Polynomial], ...] = ()  # by their source, as affines to follow the mapping

    @property
    def header_error(self) -> HeaderError:
        return HeaderError.of(self.mapping, self.moving.grid, self.reference.grid)

    @property
    def relief(self) -> ReliefRecord | None:
        return ReliefRecord.model_validate(self.mapping.relief.stored()) if self.mapping.relief else None


@dataclass(frozen=True, kw_only=True)
class Registration(CoarseRegistration):
    """A refined mapping, its uncertainty, and the evidence for it.

    The tie points are held as they are stored, so that one which was read back gives the same outputs as a fresh one.
    """

    accuracy: Accuracy
    error_map: ErrorMap | None
    fit: Fit
    table: Table
    bands: list[BandRecord] | None = None
    network: NetworkRecord | None = None
    check_points: CheckPoints | None = None
    band_check: BandCheck | None = None

    @cached_property
    def points(self) -> TiePoints:
        return self.table.tie_points(self.mapping.placement)

    def ground_at(self, moving: np.ndarray) -> np.ndarray:
        """A `Ground` for each of the moving pixels (2, ...). Where no map of it is stored, the tie points give one."""
        if self.error_map and self.error_map.ground:
            return self.error_map.ground_at(moving)
        thin = Displacements.of_tie_points(self.points, self.mapping)
        return GroundMap.of(thin, thin.lengths > APART_PX + 3 * self.accuracy.residual_rms_px).classify(moving)
