"""Run cells on a Dask cluster.

- Each worker process fits one cell at a time, so give it `--nthreads 1`.
- Workers must see the data and the variants at the same paths, and `--out` too with `--save-runs`. They check each
  file's checksum.
- A dead worker's cell goes to another. With no worker left, the sweep waits for one.
- Each worker is sent one cell at a time, so start the workers yourself: an adaptive cluster sees no queue.
- If the scheduler is lost, the sweep stops, and keeps the finished cells.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ...cytometry import InputError
from .fitting import failure, run_cell
from .grid import Cell
from .local import Finished

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    try:
        import dask.config
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with pip install 'cytobayes[dask]'") from None
    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster of its own
        raise InputError(f"--scheduler is {address!r}; give an address such as tcp://127.0.0.1:8786")
    # Dask's own setting holds if the user has changed it.
    timeout = dask.config.get("distributed.comm.timeouts.connect")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS if timeout == "30s" else timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({str(error)[:200]}); "
            "give the address that `dask scheduler` printed"
        ) from None
    try:
        yield client
    finally:
        client.close()


def run_on_cluster(shapes: Sequence[Sequence[Cell]], client: Any, tell: Callable[[str], None]) -> Finished:
    """Run cells on Dask's workers. Dask gives a dead worker's cells to the others.

    Args:
        shapes: The cells, in groups that compile alike.
        client: From `connect`.
        tell: Shows a message to the user.

    Yields:
        The cells that have finished, with their outcomes, at least once a second.
    """
    from distributed import KilledWorker

    waiting = [cell for group in shapes for cell in group][::-1]
    running, had_workers, news = {}, True, threading.Event()
    while waiting or running:
        finished = []
        try:
            workers = len(client.nthreads())
            # Few are sent ahead: that keeps the shapes together, and a death is not counted against a long queue.
            while waiting and len(running) < max(1, workers):
                cell = waiting.pop()
                future = client.submit(run_cell, cell.job, key=f"cell-{cell.id}{cell.job['sweep']}")
                future.add_done_callback(lambda _: news.set())  # Dask's own `wait` needs a default client
                running[future] = cell
            news.wait(1)
            news.clear()
            for future in [future for future in running if future.done()]:
                try:
                    outcome = future.result(timeout=_CONNECT_SECONDS)
                except KilledWorker:
                    outcome = failure("each worker that took it died; see their logs, and their memory limit")
                except TimeoutError:
                    continue  # Its worker died with the outcome, and Dask runs it again.
                finished.append((running.pop(future), outcome))
        except Exception as error:
            yield finished
            raise RuntimeError(
                f"the cluster was lost, or cannot run cytobayes ({type(error).__name__}: {str(error)[:200]}); "
                "the finished cells are kept, so check it and run the sweep again"
            ) from error
        if had_workers and not workers:
            tell("The cluster has no workers; waiting for one")
        had_workers = workers > 0
        yield finished
