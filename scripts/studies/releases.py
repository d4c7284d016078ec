"""This checkout and the first release, each ready to be run as if it were installed."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

FIRST_RELEASE = "bd2f4ee"
ROOT = Path(__file__).parents[2]
# What the command sets for itself, so that a probe of the library runs as the command does.
_TUNING = ("OPENBLAS_NUM_THREADS=1", f"MALLOC_MMAP_THRESHOLD_={32 << 20}", f"MALLOC_TRIM_THRESHOLD_={64 << 20}")


@dataclass(frozen=True)
class Release:
    folder: Path  # that holds the package
    kernels: Path  # its own cache, which is empty at first

    @classmethod
    def both(cls, work: Path) -> tuple["Release", "Release"]:
        """They share this environment's libraries."""
        archive = subprocess.run(["git", "-C", ROOT, "archive", FIRST_RELEASE], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(work / "first", filter="data")
        for folder in (ROOT, work / "first"):
            compileall.compile_dir(folder / "fbmreg", quiet=1)
        return cls(ROOT, work / "kernels-now"), cls(work / "first", work / "kernels-first")

    def command(self, *words: object) -> list[object]:
        return [*self._python(), "-m", "fbmreg", *words]

    def probe(self, *words: object) -> dict:
        command = [*self._python(*_TUNING), Path(__file__).with_name("probe.py"), *words]
        return json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout)

    def _python(self, *settings: str) -> list[str]:
        places = f"PYTHONPATH={os.fspath(self.folder)}", f"NUMBA_CACHE_DIR={self.kernels}"
        return ["env", *places, *settings, sys.executable, "-P"]
