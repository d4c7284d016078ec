"""Running the tasks of a batch or a series without starting a process, which is quicker and can be watched."""

from contextlib import nullcontext
from unittest.mock import patch


def in_this_process():
    def local_processes(_):
        return nullcontext(lambda work, tasks: enumerate(map(work, tasks)))

    return patch("fbmreg.workflows.batching.running.local_processes", local_processes)
