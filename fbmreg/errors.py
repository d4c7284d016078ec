"""The errors that fbmreg raises on purpose, each with the exit status that it stands for."""

from collections.abc import Sequence
from enum import Enum, auto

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
    """The inputs are readable, but no registration of them can be trusted."""

    exit_status = 3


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
    MAX_ERROR = auto()


class Refusal(RegistrationError):
    """With the evidence that a report can show."""

    def __init__(
        self,
        message: str,
        *,
        remedies: Sequence[Remedy] = (),
        attempts: Sequence[tuple[str, str]] = (),
        fragments: Sequence[tuple[float, float, str]] = (),
    ) -> None:
        super().__init__(message)
        self.remedies = remedies
        self.attempts = attempts  # of the coarse stage: the method, and how it ended
        self.fragments = fragments  # of the fine stage: moving column and row, and status


class WeakMatch(Refusal):
    """Too few fragments agree. Unlike a refusal for contrary evidence, another way of matching may mend it."""
