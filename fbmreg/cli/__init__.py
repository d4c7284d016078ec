"""The command line: words in, a summary and an exit status out.

Each command has one file, which parses its options, makes one call to the library, and prints. Shared options are in
`options`. Errors become a message and an exit status here, and nowhere else. Nothing heavy may be imported at the top
of these files, so that `--help` stays quick.
"""

import errno
import io
import sys
from typing import Any

import click

from fbmreg._runtime.startup import unwinding_when_told_to_stop
from fbmreg.cli.apply import apply
from fbmreg.cli.assess import assess
from fbmreg.cli.batch import batch
from fbmreg.cli.coarse import coarse
from fbmreg.cli.demo import demo
from fbmreg.cli.export import export
from fbmreg.cli.fine import fine
from fbmreg.cli.register import register
from fbmreg.cli.report import report
from fbmreg.cli.simulate import simulate
from fbmreg.cli.track import track
from fbmreg.errors import FbmregError
from fbmreg.records.text import printable
from fbmreg.version import __version__

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # beyond our outputs: for temporary files, or for the summary


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *arguments: Any, **options: Any) -> Any:
        # A console that is not UTF-8 would fail on a file's name, or on a sign such as ×.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with unwinding_when_told_to_stop():
                return super().invoke(ctx)
        except MemoryError:
            click.echo("Error: out of memory; free some, lower --threads, or crop the images", err=True)
            ctx.exit(1)
        except FbmregError as error:
            click.echo(f"Error: {printable(str(error))}", err=True)
            ctx.exit(error.exit_status)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            click.echo(
                f"Error: {printable(str(error.filename or 'a file'))}: {error.strerror}; free some space", err=True
            )
            ctx.exit(1)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Group,
    commands=[register, assess, track, batch, coarse, fine, report, apply, export, simulate, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="fbmreg")
def main() -> None:
    """Register remote sensing scenes to a fraction of a pixel, and say how accurate the result is.

    Exit status: 0 done, 1 an input or output cannot be used, 2 wrong usage, 3 no trustworthy registration,
    4 a product that was assessed is over its limit.

    Example: fbmreg register landsat.tif sentinel.tif -o result
    """
