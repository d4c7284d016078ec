"""Running tasks on a Dask cluster, whose scheduler gives a lost worker's tasks to another."""

import logging
import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from fbmreg.errors import InputError
from fbmreg.version import __version__
from fbmreg.workflows.batching.processes import Lost

_log = logging.getLogger(__name__)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(f"{address}: a scheduler needs Dask; install fbmreg with its `dask` extra") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        raise InputError(f"{address}: no Dask scheduler answers ({error}); start one, or check the address") from None
    with client:
        if not client.nthreads():
            _log.warning("%s has no workers yet; waiting for some.", address)
        yield client


def run_on_cluster(
    work: Callable[[Any], Any], tasks: Sequence[Any], client: Any
) -> Generator[tuple[int, Any], None, None]:
    """Each task's index and result, as they finish."""
    from distributed import KilledWorker, as_completed

    address = client.scheduler.address
    # Not pure: the same task has another result once its files have changed.
    futures = client.map(_checking_release(__version__), [pickle.dumps((work, task)) for task in tasks], pure=False)
    indices = {future: index for index, future in enumerate(futures)}
    for future in as_completed(list(indices), loop=client.loop):
        try:
            result = future.result()
        except KilledWorker:
            result = Lost("every worker that took it died")
        except (Exception, CancelledError) as error:  # a task itself raises nothing
            cause = getattr(error, "reason", None) or " ".join(str(error).split())
            raise InputError(
                f"{address}: the cluster stopped the batch ({cause}); see that it runs, with this release of fbmreg on "
                "every worker, and run the batch again"
            ) from None
        index = indices.pop(future)
        future.release()  # or the loss of its worker would have it run again
        yield index, result


def _checking_release(release: str) -> Callable[[bytes], Any]:
    """Dask sends an inner function's code itself, so this runs on a worker whatever release that has."""

    def run(call: bytes) -> Any:
        import fbmreg

        if fbmreg.__version__ != release:
            raise ImportError(f"a worker has fbmreg {fbmreg.__version__}, and this is {release}")
        work, task = pickle.loads(call)
        return work(task)

    return run
