"""Measurements from inside a process. They use only public functions, so that any release can run them.

Usage: python probe.py threads FOLDER REFERENCE MOVING REPEATS. Prints JSON.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import fbmreg


def threads(folder: str, reference: str, moving: str, repeats: str) -> dict:
    """Seconds between the reports of progress in matching, by the clock and of the processor."""
    coarse, output = Path(folder, "coarse.json"), Path(folder, "solution.json")
    fbmreg.coarse(reference, moving, coarse, overwrite=True)

    def run(count: int) -> tuple[np.ndarray, object]:
        ticks: list[tuple[float, float, bool]] = []

        def progress(label: str, done: int, total: int) -> None:
            ticks.append((time.perf_counter(), time.process_time(), label == "Matching" and done > 0))

        solution = fbmreg.fine(coarse, output, threads=count, progress=progress, overwrite=True)
        *times, matching = np.transpose(ticks)
        return np.diff(times) @ matching[1:], solution

    runs = [run(count) for _ in range(int(repeats)) for count in (1, 2)]
    (one, _), (two, busy) = np.median(np.reshape([seconds for seconds, _ in runs], (-1, 2, 2)), 0)
    return {"one": one, "two": two, "cores": busy / two, "same": all(each == runs[0][1] for _, each in runs)}


if __name__ == "__main__":
    print(json.dumps({"threads": threads}[sys.argv[1]](*sys.argv[2:])))
