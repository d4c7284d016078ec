"""What a solution says of its own accuracy, and of the fit behind it."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, FiniteFloat, PositiveFloat, model_validator

from fbmreg.estimators.registry import DESCRIPTIONS
from fbmreg.geometry.flow import Flow, bilinear
from fbmreg.geometry.pixels import along
from fbmreg.records.base import Pair, Record, Rows
from fbmreg.records.mapping import Lattice


class Accuracy(Record):
    """The expected error of the mapping. Pixels are the reference's, and metres are None off the Earth.

    Attributes:
        model_rms_px: The expected RMS distance from the true mapping, over the overlap, where both images hold data.
            It is that of the worst band, and its square is the sum of the squares of the next six parts.
        sampling_px: The part from the noise of the tie points, extrapolation included.
        structure_px: The part from displacement that the mapping does not follow.
        bias_px: The part from the estimator's pixel-locking bias.
        shared_px: The part from changes between the images that shift many tie points alike, such as shadows.
        moved_px: The part from ground that lies apart from the mapping. It is 0 with `moving_ground="ignore"`,
            and with "follow" it is the error of the motion that was measured.
        bands_px: The part from how well the worst band that was measured lies on the matched one.
        still_rms_px: The expected RMS error without those two last parts: that of the matched band on still ground.
        moving_share: The share of the overlap, from 0 to 1, that was seen to lie apart from the mapping, or that is
            clear and yet matches nowhere. It is the ground that `moved_px` comes from.
        unchecked_share: The share of it where no fragment nearby could be matched. The rest was verified.
        model_rms_m: The expected RMS error, in metres.
        residual_rms_px: The scatter of the tie points about the mapping. Most of it averages out.
        ce90_px: The distance that 90% of the same ground should be off by at most.
        ce95_px: The same for 95%.
        ce90_m: CE90, in metres.
        ce95_m: CE95, in metres.
        footprint_rms_px: The expected RMS error over all of the moving image, beyond the reference too.
    """

    model_rms_px: FiniteFloat
    model_rms_m: FiniteFloat | None
    sampling_px: FiniteFloat
    structure_px: FiniteFloat
    bias_px: FiniteFloat
    residual_rms_px: FiniteFloat
    ce90_px: FiniteFloat | None = None
    ce95_px: FiniteFloat | None = None
    ce90_m: FiniteFloat | None = None
    ce95_m: FiniteFloat | None = None
    footprint_rms_px: FiniteFloat | None = None
    shared_px: FiniteFloat = 0.0
    moved_px: FiniteFloat = 0.0
    bands_px: FiniteFloat = 0.0
    still_rms_px: FiniteFloat | None = None
    moving_share: FiniteFloat | None = None
    unchecked_share: FiniteFloat | None = None


class CheckPoint(Record):
    """One of the user's points.

    Attributes:
        mov_col: Its column in the moving image.
        mov_row: Its row there.
        error_col: Where the mapping puts it, less where the user does, along the reference's columns and in its pixels.
        error_row: The same along rows.
    """

    mov_col: FiniteFloat
    mov_row: FiniteFloat
    error_col: FiniteFloat
    error_row: FiniteFloat


class CheckPoints(Record):
    """The mapping's errors at points that took no part in the fit. Pixels are the reference's.

    Unlike the claim, these hold the errors of the points themselves, and of the reference.

    Attributes:
        name: Of their file.
        mean_px: The mean error, along columns and rows.
        rms_px: The RMS distance.
        ce90_px: The least distance that 90% of the points are within.
        mean_m: The mean error in metres east and north, if the reference is on a map.
        rms_m: The RMS distance, in metres.
        ce90_m: CE90, in metres.
        points: Each one, in the file's order.
    """

    name: str
    mean_px: Pair
    rms_px: FiniteFloat
    ce90_px: FiniteFloat
    mean_m: Pair | None = None
    rms_m: FiniteFloat | None = None
    ce90_m: FiniteFloat | None = None
    points: list[CheckPoint]


class ErrorMap(Lattice):
    """The expected error over the moving image.

    Attributes:
        rms_px: Rows of the RMS error at the nodes of the lattice, in reference pixels.
        ground: The same rows, with a digit for each node: 0 where the ground was verified, 1 where it lies apart from
            the mapping, and 2 where it could not be checked. None in a joint run, and before release 0.3.
    """

    rms_px: Rows
    ground: list[Annotated[str, Field(pattern="^[012]+$")]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ground is not None and list(map(len, self.ground)) != list(map(len, self.rms_px)):
            raise ValueError("its ground and its errors differ in size")
        return self

    def nodes(self) -> np.ndarray:
        """(2, rows, cols): their moving pixels."""
        indices = np.indices(np.shape(self.rms_px))[::-1]
        return indices * along(self.step, indices) + along(self.origin, indices)

    def with_ground(self, kinds: np.ndarray) -> Self:
        """With these digits (rows, cols) as its `ground`."""
        return self.model_copy(update={"ground": ["".join(map(str, row)) for row in kinds.tolist()]})

    def ground_at(self, moving: np.ndarray) -> np.ndarray:
        """The digit of the node that is nearest to each of the moving pixels (2, ...)."""
        kinds = np.array([list(map(int, row)) for row in self.ground or ()])
        return kinds[*Flow(self.origin, self.step, kinds).cells(moving)]

    def at(self, moving: np.ndarray) -> np.ndarray:
        """The expected error at moving pixels shaped (2, ...), in reference pixels. Bilinear between the nodes."""
        return bilinear(np.array(self.rms_px), (moving - along(self.origin, moving)) / along(self.step, moving))


class NoiseRecord(Record):
    """An image's noise (Eq. 10): the variance is independent_std² + value · dependent_std².

    Attributes:
        independent_std: σ_SI, in the units of the image's values.
        dependent_std: σ_SD, in the root of those units.
    """

    independent_std: FiniteFloat
    dependent_std: FiniteFloat


class BandsUsed(Record):
    """The bands that were matched together.

    Attributes:
        reference: The names of the reference's.
        moving: The names of the moving image's.
        components: How many pairs of mixtures they were reduced to.
    """

    reference: list[str]
    moving: list[str]
    components: int

    @property
    def description(self) -> str:
        """For people."""
        theirs, ours = (
            f"band {each[0]}" if len(each) == 1 else f"{len(each)} bands" for each in (self.reference, self.moving)
        )
        return f"{ours} on {theirs}, as {self.components} component{'s' * (self.components > 1)}"


class Fit(Record):
    """The model that was fitted, and what it rests on.

    Attributes:
        model: Its name.
        passes: How many times the fragments were matched and fitted.
        fragments: How many fragments were tried.
        inliers: How many of them the fit used.
        error_factor: The inliers' real errors over the estimator's bound, as a median.
        group_factors: The same for each group of texture (§4.3).
        reference_noise: The reference's noise, as it was matched.
        moving_noise: The moving image's.
        held_out_px: Each model's median miss of points that it was not fitted to, in reference pixels.
        reference_sample_px: The reference's true resolution, in its own pixels. It is over 1 if it was enlarged.
        moving_sample_px: The same for the moving image.
        estimator: What matched the fragments: the one in the settings, or "edges" if the texture was too unlike.
        fragment_px: The side of a fragment, in pixels as they were matched.
        bands: Those that were matched together. None if one band of each image was.
    """

    model: str
    passes: int
    fragments: int
    inliers: int
    error_factor: FiniteFloat
    group_factors: dict[str, FiniteFloat]
    reference_noise: NoiseRecord
    moving_noise: NoiseRecord
    held_out_px: dict[str, FiniteFloat] = Field(default={})
    reference_sample_px: PositiveFloat = 1.0
    moving_sample_px: PositiveFloat = 1.0
    estimator: str | None = None
    fragment_px: int | None = None
    bands: BandsUsed | None = None

    @property
    def matching(self) -> str:
        """How the fragments were matched, for people."""
        what = DESCRIPTIONS.get(self.estimator or "", self.estimator)
        return f"{what}, in fragments of {self.fragment_px} px" if what else "the estimator in the settings"
