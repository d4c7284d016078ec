"""The stage files, `coarse.json` and `solution.json`, as records.

Users keep these files. A field may be added with a default; any other change needs a new format version, and a
migration in `io.stage_files`.
"""

from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from fbmreg.notices import Code
from fbmreg.records.accuracy import Accuracy, CheckPoints, ErrorMap, Fit
from fbmreg.records.bands import BandCheck
from fbmreg.records.base import Record
from fbmreg.records.inputs import FileRecord, Input
from fbmreg.records.mapping import HeaderError, MappingRecord
from fbmreg.records.settings import Settings
from fbmreg.records.table import TiePoint
from fbmreg.version import __version__

FORMAT_VERSION = 1
LATEST_FORMAT_VERSION = 4  # a file takes the lowest version that can hold its mapping

_AffineRow = tuple[FiniteFloat, FiniteFloat, FiniteFloat]


class CoarseCheck(Record):
    """How the moving image was found.

    Attributes:
        method: The proposal that passed the check.
        patches: How many patches were searched to check it.
        inliers: How many of them agreed.
        residual_rms_px: Their scatter about the coarse mapping, in reference pixels.
    """

    method: str
    patches: int
    inliers: int
    residual_rms_px: FiniteFloat


class NetworkRecord(Record):
    """A scene's place in a joint adjustment.

    Attributes:
        links: The names of the images that it was matched with, and whose matches were used.
        chain: The names along its most accurate way to the reference. Its tie points are with the first of them.
    """

    links: list[str]
    chain: list[str]


class NoticeRecord(Record):
    """A warning, with its code.

    Attributes:
        code: Such as "ground_moved". It stays the same from release to release.
        text: The sentence for people, which may be reworded.
    """

    code: str
    text: str


class Stage(Record):
    """What both stage files hold.

    Attributes:
        format_version: Of the file. Later releases open every earlier version.
        stage: "coarse" or "solution".
        fbmreg_version: The release that wrote it.
        header_error: What the moving image's header was wrong by.
        warnings: What a person should know before relying on the result.
        notices: The same warnings, each with its code.
        reference: The reference's file, band and grid.
        moving: The same for the moving image.
        settings: Everything that decided the result.
        mapping: From moving to reference pixels.
        coarse: How the moving image was found.
    """

    format_version: int = FORMAT_VERSION
    stage: str
    fbmreg_version: str = __version__
    header_error: HeaderError
    warnings: list[str] = Field(default=[])
    notices: list[NoticeRecord] = Field(default=[])
    reference: Input
    moving: Input
    settings: Settings
    mapping: MappingRecord
    coarse: CoarseCheck

    @model_validator(mode="before")
    @classmethod
    def _with_notices(cls, content: Any) -> Any:
        """A file from before there were codes has only the sentences."""
        if isinstance(content, dict) and "notices" not in content and isinstance(content.get("warnings"), list):
            return content | {"notices": [{"code": Code.UNCODED, "text": text} for text in content["warnings"]]}
        return content

    @model_validator(mode="after")
    def _with_swaths(self) -> Self:
        """They are large, so only the mapping stores them."""
        for name, swath in (("moving", self.mapping.placement.swath), ("reference", self.mapping.ref_swath)):
            image = getattr(self, name)
            if image.grid.swath != swath:
                grid = image.grid.model_copy(update={"swath": swath})
                object.__setattr__(self, name, image.model_copy(update={"grid": grid}))
        return self

    @property
    def dem(self) -> list[FileRecord]:
        return self.mapping.relief.dem if self.mapping.relief else []


class Alternative(Record):
    """Another mapping that passed the check, on other ground. `fine` weighs it against the first.

    Attributes:
        method: What proposed it.
        move: The rows of an affine on (column, row, 1), from where the first mapping puts a point to where this does.
    """

    method: str
    move: tuple[_AffineRow, _AffineRow]


class CoarseResult(Stage):
    """What `coarse` found, beside the fields of a `Stage`: a mapping good to about a pixel.

    Attributes:
        alternatives: Any other mappings that hold on a part of the ground.
    """

    stage: Literal["coarse"] = "coarse"
    alternatives: list[Alternative] = Field(default=[])


class SolutionRecord(Stage):
    """What `fine` found, beside the fields of a `Stage`.

    Attributes:
        accuracy: The expected error.
        fit: The model, and what it rests on.
        error_map: The expected error over the moving image.
        tiepoints: One row for each fragment that was tried.
        network: With `batch --joint`, the scene's links.
        check_points: The errors at the user's own points, if any were given.
        band_check: How the bands lie on each other. None if there is only one, or they were not measured.
    """

    stage: Literal["solution"] = "solution"
    accuracy: Accuracy
    fit: Fit
    error_map: ErrorMap | None = None
    network: NetworkRecord | None = None
    check_points: CheckPoints | None = None
    band_check: BandCheck | None = None
    tiepoints: list[TiePoint]


class RefusedInputs(Record):
    """What a refused run was given, so that `report` can show it.

    Attributes:
        fbmreg_version: The release that read them.
        reference: The reference's file, band and grid.
        moving: The same for the moving image.
        settings: Those of the run.
    """

    fbmreg_version: str = __version__
    reference: Input
    moving: Input
    settings: Settings

    @property
    def dem(self) -> list[FileRecord]:
        """A refusal's page needs none."""
        return []


class RefusalRecord(Record):
    """What a refused run leaves in place of a solution. No command takes it for one.

    Attributes:
        stage: "refused".
        fbmreg_version: The release that wrote it.
        cause: A word for scripts, such as "ambiguous".
        message: The sentence for people.
        best_header_error: What the header was wrong by, under the best attempt if there was one.
        best_mapping: That attempt's mapping, which is not to be trusted.
        best_accuracy: What its tie points made of its error, which leaves out the reason for the refusal.
        attempts: Each way in which the coarse stage sought the moving image, and how that ended.
        inputs: The two images and the settings. None for a series, and before release 0.3.
    """

    stage: Literal["refused"] = "refused"
    fbmreg_version: str = __version__
    cause: str
    message: str
    best_header_error: HeaderError | None = None
    best_mapping: MappingRecord | None = None
    best_accuracy: Accuracy | None = None
    attempts: list[tuple[str, str]] = Field(default=[])
    inputs: RefusedInputs | None = None
