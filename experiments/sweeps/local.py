"""Run cells in processes on this machine.

A pool from `concurrent.futures` breaks as a whole when one process dies, and imports the user's script again.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from ...inference.runtime import usable_cores
from .fitting import failure
from .grid import Cell

Finished = Generator[list[tuple[Cell, dict[str, Any]]], None, None]
_MOST_BY_DEFAULT = 8


def default_workers() -> int:
    """One for every two cores, since a fit keeps several busy."""
    return min(max(1, usable_cores() // 2), _MOST_BY_DEFAULT)


def _environment() -> dict[str, str]:
    """The workers find the same modules as this process, use its cache, and can share a GPU."""
    settings = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    for name in ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"):
        if (value := jax.config.values[name]) is not None:
            settings[name.upper()] = str(value)
    return {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, **settings}


class _Worker:
    """A process, and the group of cells that it is working through."""

    def __init__(self) -> None:
        self.group: deque[Cell] = deque()
        self._start()

    def _start(self) -> None:
        # In a session of its own, Ctrl-C reaches only the sweep, which then ends its workers.
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_environment(),
            start_new_session=True,
        )

    def ask(self, job: dict[str, Any]) -> dict[str, Any] | None:
        """The job's outcome, or None if the process died."""
        try:
            self._process.stdin.write(json.dumps(job).encode() + b"\n")
            self._process.stdin.flush()
            for line in self._process.stdout:
                if line.startswith(b'{"status"'):  # Python's start-up may have printed before the pipe was set aside
                    return json.loads(line)
        except (OSError, ValueError):
            pass
        return None

    def stop(self) -> int:
        self._process.kill()
        status = self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        return status

    def restart(self) -> int:
        status = self.stop()
        self._start()
        return status


def _next_cell(worker: _Worker, groups: Sequence[deque[Cell]], workers: Sequence[_Worker]) -> Cell | None:
    """One of the shape that the worker has compiled; else of a shape that nobody has; else of the longest queue."""
    if not worker.group:
        free = (group for group in groups if group and not any(group is other.group for other in workers))
        worker.group = next(free, None) or max(groups, key=len)
    return worker.group.popleft() if worker.group else None


def run_locally(shapes: Sequence[Sequence[Cell]], count: int) -> Finished:
    """Run cells in local processes. A cell whose process dies gets a second try.

    Args:
        shapes: The cells, in groups that compile alike.
        count: The number of processes.

    Yields:
        The cells that have finished, with their outcomes, at least once a second.
    """
    groups, workers, retried = [deque(group) for group in shapes], [], set()
    running: dict[Future[Any], tuple[_Worker, Cell]] = {}

    def give(worker: _Worker, cell: Cell | None) -> None:
        if cell is None:
            worker.stop()
        else:
            running[threads.submit(worker.ask, cell.job)] = worker, cell

    count = min(count, sum(map(len, groups)))
    with ThreadPoolExecutor(count) as threads:
        try:
            for _ in range(count):
                workers.append(_Worker())
                give(workers[-1], _next_cell(workers[-1], groups, workers))
            while running:
                finished = []
                for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                    (worker, cell), outcome = running.pop(future), future.result()
                    if outcome is None:
                        status = worker.restart()
                        if cell.id not in retried:
                            retried.add(cell.id)
                            give(worker, cell)
                            continue
                        cause = f"signal {-status}" if status < 0 else f"exit status {status}"
                        outcome = failure(f"its process died twice ({cause}); if memory ran out, use fewer --workers")
                    finished.append((cell, outcome))
                    give(worker, _next_cell(worker, groups, workers))
                yield finished
        finally:
            for worker in workers:
                worker.stop()
