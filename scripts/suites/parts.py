"""What a suite is made of: parts, which measure cases, and the columns of their tables."""

import logging
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tqdm import tqdm

import fbmreg

Case = dict[str, Any]  # what was measured on one input; its "outcome", if it has one, is a word such as "refused"
Cases = dict[str, Case]  # by a name that stands for the same input in every run

UNSEEN_SEEDS = 30_000  # nothing may be tuned on the cases from here on


@dataclass(frozen=True)
class Bench:
    """What a part is run with."""

    work: Path  # an empty folder of its own
    imagery: Path | None = None
    seed: int = 0
    is_quick: bool = False
    runs: int | None = None
    pairs: Sequence[Path] = ()
    peers: Sequence[str] = ()  # each a command, perhaps after "NAME: "

    @property
    def named_peers(self) -> dict[str, str]:
        parts = [re.fullmatch(r"(?s)(?:(\w+): )?(.*)", peer).groups() for peer in self.peers]
        return {name or f"peer {number}": command for number, (name, command) in enumerate(parts, 1)}

    def seeds(self, full: int, quick: int) -> range:
        """Those of a quick run are the first of a full one, so that the two can be compared."""
        return range(self.seed, self.seed + (self.runs or (quick if self.is_quick else full)))

    def seeded(self, name: str) -> str:
        """The name of a case whose input depends on the seed."""
        return f"{name}, seed {self.seed}" if self.seed else name


@dataclass(frozen=True)
class Column:
    """One figure of each row.

    `best` says which way is worse, and is None for a figure that is only reported. A change counts if it exceeds both
    `noise`, which is a share of the stored figure, and `floor`, which is in the figure's own units.
    """

    key: str
    heading: str
    style: str = ""
    best: Literal["low", "high"] | float | None = None
    noise: float = 0.03  # seeded figures differ only as one machine's rounding does from another's
    floor: float = 0.0

    def show(self, value: Any) -> str:
        if value is None:
            return ""
        return value if isinstance(value, str) else format(value, self.style)

    def is_worse(self, stored: float | None, now: float | None) -> bool:
        if self.best is None or stored is None:
            return False
        if now is None:
            return True
        if self.best == "low":
            loss = now - stored
        elif self.best == "high":
            loss = stored - now
        else:
            loss = abs(now - self.best) - abs(stored - self.best)
        return loss > max(self.noise * abs(stored), self.floor)


@dataclass(frozen=True)
class Part:
    """One table.

    Its rows are a function of the cases alone. So a run of some cases can be held against the same ones of a full run.
    """

    name: str
    measure: Callable[[Bench], Iterable[tuple[str, Case]]]
    heading: str  # of the rows' names
    columns: Sequence[Column]
    summarise: Callable[[Cases], Cases] = dict
    needs_imagery: bool = False
    when: Literal["quick", "full", "named"] = "quick"  # the shortest kind of run that includes it


def count(key: str, best: Literal["low", "high"] | None = None) -> Column:
    return Column(key, key, "d", best, noise=0)


def rms(vectors: np.ndarray) -> float:
    """Of the lengths of (components, ...) vectors, of which some may be NaN."""
    return float(np.sqrt(np.nanmean(np.sum(np.square(vectors), 0))))


def in_parallel(work: Callable[..., Any], tasks: Sequence[Any]) -> Iterator[Any]:
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=logging.disable) as pool:
        yield from tqdm(pool.map(work, tasks), total=len(tasks), disable=None, leave=False)


def solve(reference: object, moving: object, threads: int | None = 1, **settings: Any) -> fbmreg.Solution | None:
    """Both stages, without the other outputs. None if the pair is refused."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            start = fbmreg.coarse(reference, moving, Path(folder, "coarse.json"), threads=threads, **settings)
            return fbmreg.fine(start, Path(folder, "solution.json"), threads=threads)
        except fbmreg.RegistrationError:
            return None
