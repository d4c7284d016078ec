"""The tests that register whole scenes, and are too slow for `scripts/test`. They are marked `trial`."""

import os
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from xml.etree import ElementTree

from studies.releases import ROOT

from suites.parts import Bench, Case, Cases, Part, count

_OUTCOMES = {"failure": "failed", "error": "failed", "skipped": "skipped"}


def run_trials(bench: Bench) -> Iterator[tuple[str, Case]]:
    results = bench.work / "results.xml"
    options = ["-m", "trial", "--numprocesses", "2", "--dist", "loadfile", f"--junitxml={results}"]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "FBMREG_IMAGERY": str(bench.imagery)}
    done = subprocess.run([sys.executable, "-m", "pytest", *options], cwd=ROOT, env=environment, stdout=subprocess.PIPE)
    if done.returncode:
        print(done.stdout.decode(), file=sys.stderr)
    for test in sorted(ElementTree.parse(results).iter("testcase"), key=lambda test: test.get("name")):
        yield test.get("name"), {"outcome": next((_OUTCOMES[e.tag] for e in test if e.tag in _OUTCOMES), "passed")}


def counted(cases: Cases) -> Cases:
    outcomes = Counter(case["outcome"] for case in cases.values())
    return {"all": {word: outcomes[word] for word in ("passed", "skipped", "failed")}}


_COLUMNS = count("passed", "high"), count("skipped"), count("failed", "low")
PARTS = [Part("trials-tests", run_trials, "trials", _COLUMNS, counted, needs_imagery=True, when="full")]
