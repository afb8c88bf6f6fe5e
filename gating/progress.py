"""Progress and warnings, on standard error."""

import contextlib
import importlib.util
import warnings
from collections.abc import Iterable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ..cytometry import CytobayesWarning
from ..inference.mcmc import driver


@contextlib.contextmanager
def progress_bar(shown: bool, title: str) -> Iterator[driver.Progress]:
    """A callback of (phase, share done): a bar on a terminal or in a notebook, and a line for each phase in a log."""
    console = Console(stderr=True, quiet=not shown)
    # In a notebook, Rich's live display needs ipywidgets, and warns on every refresh without it.
    is_live = shown and (bool(importlib.util.find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not is_live) as bar:
        current, task = "", None

        def update(phase: str, done: float | None) -> None:
            nonlocal current, task
            if task is None or phase != current:
                if task is not None:
                    bar.remove_task(task)
                note = " (the first run on a new shape of data also compiles)" if phase == "start" else ""
                current, task = (
                    phase,
                    bar.add_task(f"{title}: {phase}{note}", total=None if done is None else 1),
                )
                if not is_live:
                    console.print(f"{title}: {phase}{note}", markup=False, highlight=False, soft_wrap=True)
            bar.update(task, completed=done)

        yield update


def warn(messages: Iterable[str], depth: int = 1) -> None:
    """Raise each message as a warning that points at the user's call, which is `depth` frames above our caller."""
    for message in messages:
        warnings.warn(message, CytobayesWarning, stacklevel=depth + 2)
