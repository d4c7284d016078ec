"""A list file: one scene to a line."""

import sys
from pathlib import Path

from fbmreg.errors import InputError
from fbmreg.io.limits import MOST_LIST_BYTES
from fbmreg.io.paths import starting_from
from fbmreg.io.text import decoded, read_stream, read_text


def read_list(path: Path) -> list[str]:
    """Relative paths start from the list's folder, or from the present one if the list comes through a pipe."""
    if is_piped := path == Path("-"):
        text = decoded(read_stream(sys.stdin.buffer, "standard input", MOST_LIST_BYTES), "standard input")
    else:
        text = read_text(path, MOST_LIST_BYTES)
    if "\0" in text:
        raise InputError(f"{path}: is not text with one path to a line; check the path")
    folder = path.parent if not is_piped and path.is_file() and path != Path("/dev/stdin") else Path()
    lines = (line.strip() for line in text.split("\n"))
    return [starting_from(folder, _unquoted(line)) for line in lines if line and not line.startswith("#")]


def _unquoted(line: str) -> str:
    return line[1:-1] if len(line) > 2 and line[0] == line[-1] == '"' else line
