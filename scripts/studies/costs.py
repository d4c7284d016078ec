"""The time and the peak memory of a command."""

import compileall
import math
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import click

import fbmreg

FBMREG = (sys.executable, "-P", "-m", "fbmreg")
# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
sys.exit(os.waitstatus_to_exitcode(status) & 255)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # of the largest process

    def __str__(self) -> str:
        return f"{self.seconds:.{2 if self.seconds < 1 else 1}f} s, {self.megabytes:.0f} MB"


FAILED = Cost(math.inf, math.inf)


def measure(
    command: Sequence[object], environment: Mapping[str, str] | None = None, may_fail: bool = False, status: int = 0
) -> Cost:
    words = [str(word) for word in command]
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *words],
        capture_output=True,
        text=True,
        env={**os.environ, **(environment or {})},
    )
    if done.returncode != status and may_fail:
        return FAILED
    if done.returncode != status:
        raise click.ClickException(f"{' '.join(words)} failed: {done.stderr.strip()[-500:]}")
    return Cost(*map(float, done.stdout.split()))


def middle(costs: Sequence[Cost]) -> Cost:
    return sorted(costs)[len(costs) // 2]


def compile_kernels(work: Path, *options: str) -> None:
    """Run the demo, so that nothing that is timed afterwards compiles."""
    compileall.compile_dir(Path(fbmreg.__file__).parent, quiet=1)  # as pip does; an editable install may lack it
    measure([*FBMREG, "demo", "-o", work / "demo", "--overwrite", *options])
