"""What a command prints: its summary to standard output, logs and progress to standard error."""

import json
import logging
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Any, Self

import click

from fbmreg.errors import RegistrationError
from fbmreg.records.text import printable


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class Terminal:
    """Takes its own options out of a command's, and leaves the library's."""

    def __init__(self, options: dict[str, Any], *images: str) -> None:
        """`images` are the files of a pair, whose digests the command is going to need."""
        if images and options.get("threads") != 1:
            import_module("fbmreg.io.digests").digest_ahead(*images)
        self._json, self._quiet, self._verbose = options.pop("as_json"), options.pop("quiet"), options.pop("verbose")
        self._handler = logging.StreamHandler()
        self._handler.setFormatter(_OneLine())
        self._bar: Any = None

    def __enter__(self) -> Self:
        # From deep in our own imports, numba's can straddle two blocks of Python's stack, which costs 0.15 s.
        import_module("fbmreg._runtime.compiled")
        logger = logging.getLogger("fbmreg")
        logger.setLevel(logging.ERROR if self._quiet else logging.INFO if self._verbose else logging.WARNING)
        logger.addHandler(self._handler)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        logging.getLogger("fbmreg").removeHandler(self._handler)
        self._close_bar()
        if self._json and isinstance(error, RegistrationError) and error.record:
            click.echo(json.dumps(error.record.model_dump(mode="json")))

    def progress(self, label: str, done: int, total: int) -> None:
        if self._quiet or not sys.stderr.isatty():
            return
        from tqdm import tqdm

        bar = self._bar or tqdm(desc=label, total=total, leave=False, unit="")
        self._bar = bar
        bar.update(done - bar.n)
        if done == total:
            self._close_bar()

    def conclude(self, lines: Iterable[str], content: dict[str, Any]) -> None:
        if not self._quiet:
            for warning in content.get("warnings", []):
                click.echo(f"Warning: {printable(warning)}", err=True)
        if self._json:
            click.echo(json.dumps(content))
        elif not self._quiet:
            click.echo("\n".join(map(printable, lines)))

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
