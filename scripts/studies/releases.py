"""This checkout or any commit, ready to be run as if it were installed. All share this environment's libraries."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import click

import fbmreg

LAST_RELEASE = "e3ad6dc"
ROOT = Path(__file__).parents[2]
# What the command sets for itself, so that a probe of the library runs as the command does.
_TUNING = ("OPENBLAS_NUM_THREADS=1", f"MALLOC_MMAP_THRESHOLD_={32 << 20}", f"MALLOC_TRIM_THRESHOLD_={64 << 20}")


def _git(*words: str) -> bytes:
    done = subprocess.run(["git", "-C", ROOT, *words], capture_output=True)
    if done.returncode:
        raise click.ClickException(f"git {words[0]}: {done.stderr.decode().strip()}; name a commit of a full clone")
    return done.stdout


def commit_name(commit: str | None = None) -> str:
    """The short name of a commit, or of the checkout's, which is marked if the package has changed since."""
    if not (ROOT / ".git").exists():
        return f"version {fbmreg.__version__}"
    name = _git("rev-parse", "--short", commit or "HEAD").decode().strip()
    return name if commit or not _git("status", "--porcelain", "fbmreg") else f"{name}, changed"


@dataclass(frozen=True)
class Release:
    folder: Path  # that holds the package
    kernels: Path  # its own cache, which is empty at first

    @classmethod
    def of(cls, commit: str | None, work: Path) -> "Release":
        """Without a commit, the fbmreg that this process imports."""
        own = work / ("committed" if commit else "imported")
        if commit:
            with tarfile.open(fileobj=io.BytesIO(_git("archive", commit, "fbmreg", "configs"))) as tar:
                tar.extractall(own, filter="data")
        folder = own if commit else Path(fbmreg.__file__).parents[1]
        compileall.compile_dir(folder / "fbmreg", quiet=1)
        return cls(folder, own / "kernels")

    def environment(self) -> dict[str, str]:
        return {"PYTHONPATH": os.fspath(self.folder), "NUMBA_CACHE_DIR": os.fspath(self.kernels)}

    def command(self, *words: object) -> list[object]:
        return [*self._python(), "-m", "fbmreg", *words]

    def probe(self, *words: object) -> dict:
        command = [*self._python(*_TUNING), Path(__file__).with_name("probe.py"), *words]
        return json.loads(subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout)

    def _python(self, *settings: str) -> list[str]:
        places = [f"{name}={value}" for name, value in self.environment().items()]
        return ["env", *places, *settings, sys.executable, "-P"]
