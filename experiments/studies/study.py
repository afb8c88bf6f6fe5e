"""What a study is, and what it is given to run with."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...gating.decode import decode
from ...gating.result import Result
from ..quiet import quiet_gate, unwarned
from .charts import Chart, Scatter

Rows = Iterator[dict[str, Any]]
Findings = Iterator[tuple[str, str] | tuple[str, str, str]]
Condition = TypeVar("Condition")

SIMULATED = "simulated"
PUBLIC = "public"
STAND_IN = "a simulated stand-in, since the paper's are private"
_SHORT_CHAINS = {"warmup": 25, "draws": 25, "thin": 1}


class Size(NamedTuple):
    """The number of seeds, and the events of each sample. None takes a public file, or a fixed design, whole."""

    repeats: int
    events: int | None = None


@dataclasses.dataclass
class Trial:
    """One run of a study.

    Attributes:
        size: How many seeds and events.
        is_quick: Whether to shorten the chains, and take only the first few conditions.
        verdicts: Whether each fit so far has converged.
        scatters: The panels of events for the figure, by title.
    """

    size: Size
    is_quick: bool = False
    verdicts: list[bool | None] = dataclasses.field(default_factory=list)
    scatters: dict[str, Scatter] = dataclasses.field(default_factory=dict)

    @property
    def seeds(self) -> range:
        """The seeds to run, from 0."""
        return range(self.size.repeats)

    @property
    def events(self) -> int:
        """The events of each simulated sample."""
        assert self.size.events is not None
        return self.size.events

    @property
    def lengths(self) -> dict[str, int]:
        """The options that shorten the chains of a quick run. Any other takes the defaults."""
        return _SHORT_CHAINS if self.is_quick else {}

    def each(self, conditions: Iterable[Condition], quick: int = 2) -> list[Condition]:
        """The conditions to run: all of them, or in a quick run the first `quick`."""
        return list(conditions)[: quick if self.is_quick else None]

    def read(self, path: Path) -> pd.DataFrame:
        """Read a public CSV file. If it has more rows than the trial's size, take that many at random."""
        table = pd.read_csv(path)
        return table.sample(self.events, random_state=0) if len(table) > (self.size.events or np.inf) else table

    def gate(self, data: Any, **options: Any) -> Result:
        """Call `gate` quietly, with the trial's chain lengths, and keep the verdict on its convergence."""
        lengths = {} if options.get("model") == "flowpeaks" else self.lengths
        return self._keep_verdict(quiet_gate(data, **lengths, **options))

    def decode(self, data: Any, **options: Any) -> Result:
        """Call `decode` quietly, with the trial's chain lengths, and keep the verdict on its convergence."""
        with unwarned():
            return self._keep_verdict(decode(data, progress=False, **self.lengths, **options))

    def _keep_verdict(self, result: Result) -> Result:
        self.verdicts.append(result.convergence.converged)
        return result

    def show(self, title: str, events: Any, labels: Any, axes: Sequence[str] = ("", "")) -> None:
        """Add a panel of events to the figure, unless it has one of this title already.

        Args:
            title: The panel's title.
            events: (n, 2), the events in two channels.
            labels: (n,), their populations.
            axes: The names of the two channels.
        """
        self.scatters.setdefault(title, Scatter(title, np.asarray(events), np.asarray(labels), axes))


class Study(NamedTuple):
    """An experiment.

    Attributes:
        about: What it shows, and whose study it is.
        data: Where its events come from.
        rows: Takes a `Trial`, fits through it, and yields each row of `fits.csv` as a dict from column to value.
        table: Takes those rows as a data frame, and returns the study's summary table. See `findings`.
        charts: The panels of its figure, beside the events that it shows.
        full: The paper's size, or ours for a study of our own.
        quick: A size that only shows that it runs.
    """

    about: str
    data: str
    rows: Callable[[Trial], Rows]
    table: Callable[[pd.DataFrame], pd.DataFrame]
    charts: Sequence[Chart]
    full: Size
    quick: Size


def findings(describe: Callable[..., Findings]) -> Callable[..., pd.DataFrame]:
    """Turn a function that yields a study's findings into a `Study.table`.

    Args:
        describe: Yields a quantity, our value, and the paper's if it has one, all as text.

    Returns:
        A function of the same arguments, which returns a table with the columns `quantity`, `ours` and `paper`.
    """

    @functools.wraps(describe)
    def table(*arguments: Any) -> pd.DataFrame:
        rows = [(*finding, "")[:3] for finding in describe(*arguments)]
        return pd.DataFrame(rows, columns=pd.Index(["quantity", "ours", "paper"]))

    return table
