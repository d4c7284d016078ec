"""The errors that fbmreg raises on purpose, each with the exit status that it stands for."""

from collections.abc import Sequence


class FbmregError(Exception):
    """Base of all our errors. The message is one line: what is wrong, and what to do about it."""

    exit_status = 1


class InputError(FbmregError, ValueError):
    """A file, array or setting cannot be used."""


class OutputError(FbmregError):
    """An output cannot be written."""


class RegistrationError(FbmregError):
    """The inputs are readable, but no registration of them can be trusted."""

    exit_status = 3


class Refusal(RegistrationError):
    """With the evidence that a report can show."""

    def __init__(
        self,
        message: str,
        *,
        attempts: Sequence[tuple[str, str]] = (),
        fragments: Sequence[tuple[float, float, str]] = (),
    ) -> None:
        super().__init__(message)
        self.attempts = attempts  # of the coarse stage: the method, and how it ended
        self.fragments = fragments  # of the fine stage: moving column and row, and status
