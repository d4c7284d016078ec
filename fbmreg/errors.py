"""The errors that fbmreg raises on purpose, each with the exit status that it stands for."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from fbmreg.redaction import redacted


class FbmregError(Exception):
    """Base of all our errors. The message is one line: what is wrong, and what to do about it."""

    exit_status = 1

    def __init__(self, *parts: object) -> None:
        super().__init__(*(redacted(part) if isinstance(part, str) else part for part in parts))


class InputError(FbmregError, ValueError):
    """A file, array or setting cannot be used."""


class OutputError(FbmregError):
    """An output cannot be written."""


class RegistrationError(FbmregError):
    """The inputs are readable, but no registration of them can be trusted.

    Attributes:
        record: What a command keeps of it as `refused.json`, with its `cause`. None from `match_fragment`.
    """

    exit_status = 3
    record: Any = None


class OverLimit(FbmregError):
    """A product was measured, and is over its requirement. Only the command raises it, once all is written."""

    exit_status = 4


class Remedy(Enum):
    """What might change a refusal. `pipeline.advice` words those that apply to the run at hand."""

    SAME_GROUND = auto()
    BAND = auto()
    MASK = auto()
    SEARCH = auto()
    GCPS = auto()
    MODEL = auto()
    DEM = auto()
    MORE_FRAGMENTS = auto()
    IGNORE_MOVING = auto()
    STABLE = auto()
    HEADERS = auto()
    AFFINE = auto()
    ONE_BAND = auto()
    MAX_ERROR = auto()


class Refusal(RegistrationError):
    """With what might change it. `results.refusal.Refused` holds the evidence too."""

    def __init__(self, message: str, *, remedies: Sequence[Remedy] = ()) -> None:
        super().__init__(message)
        self.remedies = remedies
