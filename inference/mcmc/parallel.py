"""The threads in which chains run side by side, and their progress."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
import jax.numpy as jnp

Outcome = TypeVar("Outcome")
Progress = Callable[[str, float | None], None]  # is told the phase, and the share of it that is done, if that is known


class Stopped(Exception):
    """Ends a chain after another has failed, or the user has interrupted."""


class ChainPool:
    """Runs one phase after another on all chains.

    Args:
        chains: How many chains there are.
        threads: How many of them may run at once.
        progress: Is called by one thread at a time.
        seconds: Receives the time of each phase.
    """

    def __init__(self, chains: int, threads: int, progress: Progress, seconds: dict[str, float]) -> None:
        self.chains, self.threads, self.progress, self.seconds = chains, threads, progress, seconds
        self._stop, self._lock = threading.Event(), threading.Lock()
        self._phase, self._done, self._expected = "", 0, 0

    def report(self, amount: int) -> None:
        """Count some of a chain's work as done. It raises `Stopped` if the chain is to end."""
        if self._stop.is_set():
            raise Stopped
        with self._lock:
            self._done += amount
            self.progress(self._phase, min(self._done / self._expected, 1) if self._expected else None)

    def run(self, phase: str, expected: int, work: Callable[[int], Outcome]) -> list[Outcome]:
        """Run a phase, or more of the last one. The first failure is raised, once the other chains have stopped.

        Args:
            phase: Its name.
            expected: The amount that each chain will `report` in the whole phase, or 0 if that is not known.
            work: The phase of the chain with this number.

        Returns:
            Each chain's outcome.
        """
        if phase != self._phase:
            self._phase, self._done, self._expected = phase, 0, expected * self.chains
        began = time.perf_counter()
        self.report(0)
        double = jnp.result_type(float) == jnp.float64  # JAX keeps this for each thread, so the workers must be told

        def worker(number: int) -> Outcome:
            if self._stop.is_set():
                raise Stopped
            with jax.enable_x64(double):
                return work(number)

        with ThreadPoolExecutor(self.threads) as pool:
            futures = [pool.submit(worker, number) for number in range(self.chains)]
            try:
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                self._stop.set()
                raise
        self.seconds[phase] = self.seconds.get(phase, 0) + time.perf_counter() - began
        return [future.result() for future in futures]
