"""The errors that fbmreg raises on purpose, each with the exit status that it stands for."""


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
