"""The file of figures: for each part, its table, the cases that the table was made from, and what was measured."""

import json
import math
from pathlib import Path
from typing import Any

import click
import numpy as np

from suites.parts import Cases, Part

STORED = Path(__file__).with_name("figures.json")
_DIGITS = 5


def plain(value: Any) -> Any:
    """As JSON holds it: no NumPy, few digits, and None for what is not a number."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value


def entry(part: Part, cases: Cases, commit: str) -> dict[str, Any]:
    cases = plain(cases)
    found = {"commit": commit, "cases": cases}
    return found if part.summarise is dict else found | {"table": plain(part.summarise(cases))}


def read(path: Path) -> dict[str, dict[str, Any]]:
    try:
        return json.loads(path.read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise click.ClickException(f"{path}: {error}; write figures with --output") from None


def update(path: Path, entries: dict[str, dict[str, Any]]) -> None:
    """Other parts that the file holds are kept. It has a line for each case, so that a diff names what changed."""
    entries = (read(path) if path.exists() else {}) | entries
    staged = path.with_name(f"{path.name}.part")
    staged.write_text(_lines(dict(sorted(entries.items())), 3) + "\n", "utf-8")
    staged.replace(path)


def _lines(value: Any, levels: int, indent: str = "") -> str:
    if not levels or not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + " "
    rows = [f"{inner}{_lines(key, 0)}: {_lines(each, levels - 1, inner)}" for key, each in value.items()]
    return "{\n" + ",\n".join(rows) + f"\n{indent}}}"
