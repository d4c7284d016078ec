"""Markdown tables, with the paper's figures in brackets beside ours."""

from collections.abc import Iterable, Sequence

import numpy as np


def table(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))
    return f"## {title}\n\n{note}\n\n" + "\n".join(lines) + "\n"


def beside(ours: Sequence[float], theirs: Sequence[float] | None, digits: int) -> list[str]:
    cells = [f"{value:.{digits}f}" if np.isfinite(value) else "none" for value in ours]
    return cells if theirs is None else [f"{cell} ({other:g})" for cell, other in zip(cells, theirs, strict=True)]
