"""Run a study, and write its table and figure."""

import json
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ...cytometry import InputError
from ...gating.cli.console import say, show_table
from ...gating.run import provenance
from ...gating.storage import folders
from ..public_data import MissingData
from .charts import draw
from .scoring import tally
from .study import Size, Study, Trial

_RECORD = "experiment.json"


def size_in_words(size: Size) -> str:
    """Such as "3 seeds of 2,000 events a sample"."""
    seeds = f"{size.repeats} seeds" if size.repeats > 1 else f"{size.repeats} seed"
    return f"{seeds} of {size.events:,} events a sample" if size.events else seeds


def trial_of(name: str, study: Study, is_quick: bool, repeats: int | None, events: int | None) -> Trial:
    """Make a trial of the size that was asked for.

    Args:
        name: The study's name, for errors.
        study: The study.
        is_quick: Take its quick size and short chains, not its full size.
        repeats: The number of seeds, or None for that size's.
        events: The events in each sample, or None for that size's.

    Returns:
        The trial.
    """
    if events is not None and study.quick.events is None:
        raise InputError(f"the design of {name} fixes its events, so --events has no effect; drop it")
    size = study.quick if is_quick else study.full
    return Trial(Size(repeats or size.repeats, events or size.events), is_quick)


def _in_a_line(row: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items()
    )


def run_study(name: str, study: Study, trial: Trial, out: Path) -> None:
    """Run a study. Each row is printed as it comes, and then the table.

    Args:
        name: The study's name.
        study: The study.
        trial: Its size.
        out: The folder that gets the rows, the table and the figure.
    """
    began, rows = time.perf_counter(), []
    for row in study.rows(trial):
        rows.append(row)
        print(_in_a_line(row), file=sys.stderr, flush=True)
    fits, verdicts = pd.DataFrame(rows), [verdict for verdict in trial.verdicts if verdict is not None]
    table, size = study.table(fits).round(3), size_in_words(trial.size)
    if trial.is_quick:
        size += ", with short chains and few conditions, so the values are rough"
    elif trial.size != study.full:
        size += f"; the full size is {size_in_words(study.full)}"
    facts = {"experiment": name, "about": study.about, "data": study.data, "size": size}
    facts |= {**trial.size._asdict(), "quick": trial.is_quick, "converged": tally(verdicts) if verdicts else None}
    facts |= {
        "seconds": round(time.perf_counter() - began),
        "versions": provenance.provenance("experiment")["versions"],
    }
    heading = f"{study.about}\nData: {study.data}. Size: {size}."
    with folders.staged(out, last=_RECORD) as stage:
        table.to_csv(stage / "table.csv", index=False)
        fits.to_csv(stage / "fits.csv", index=False)
        (stage / "figure.png").write_bytes(draw(heading, study.charts, list(trial.scatters.values()), fits).png())
        (stage / _RECORD).write_text(json.dumps(facts, indent=1, ensure_ascii=False), "utf-8")
    for line in heading.splitlines():
        say(line)
    show_table(list(table), table.itertuples(index=False))
    if verdicts:
        say(f"Every check of convergence passed in {tally(verdicts)} runs.")
    say(f"Table: {out / 'table.csv'}   Figure: {out / 'figure.png'}")


def run_all(studies: Mapping[str, Study], is_quick: bool, repeats: int | None, out: Path) -> None:
    """Run every study. Those whose data are missing are named, and left out.

    Args:
        studies: The studies, by name.
        is_quick: As in `trial_of`.
        repeats: As in `trial_of`.
        out: The folder that gets a folder for each study.
    """
    for name, study in studies.items():
        try:
            run_study(name, study, trial_of(name, study, is_quick, repeats, None), out / name)
        except MissingData as error:
            print(f"warning: {name} is left out. {error}", file=sys.stderr, flush=True)
