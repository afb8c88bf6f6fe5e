"""The command `compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..storage.folders import check_free
from .console import say, show_table

if TYPE_CHECKING:
    from ..comparison.outcome import Outcome

_MOST_ROWS = 20


def _text(help: str, metavar: str = "COLUMN") -> object:
    return typer.Option(help=help, metavar=metavar, show_default=False)


def compare(
    data: Annotated[Path, typer.Argument(help="A saved run, or a table of counts.", metavar="DIR|COUNTS.csv")],
    by: Annotated[str, _text("The sheet's column of groups, or of a number.")],
    out: Annotated[Path, _text("A new or empty folder for the results.", "DIR")],
    reference: Annotated[str | None, _text("The group to compare with. By default the sheet's first.", "LEVEL")] = None,
    pair: Annotated[str | None, _text("The column that tells which tubes are from one donor.")] = None,
    adjust: Annotated[list[str] | None, _text("Further columns to allow for, such as a batch.", "A,B")] = None,
    each: Annotated[str | None, _text("Find the effect within each level of this column.")] = None,
    of: Annotated[str | None, _text("The denominator: populations by name or number, or all.", "P")] = None,
    positive: Annotated[
        list[str] | None, _text("Test the share above a threshold, learned or given: 'CD69,CD25>1000'.", "MARKERS")
    ] = None,
    sheet: Annotated[Path | None, _text("A row for each tube. By default the run's own sheet.", "FILE")] = None,
    draws: Annotated[int | None, _text("Draws from each chain. By default 500.", "N")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.", metavar="N")] = 0,
) -> None:
    """Find what differs between the groups of a study."""
    check_free(out)
    from ..comparison.compare import compare

    question: dict[str, Any] = {"by": by, "reference": reference, "pair": pair, "each": each, "of": of, "sheet": sheet}
    question |= {"adjust": ",".join(adjust or ()), "positive": ",".join(positive or ()), "seed": seed}
    if draws is not None:
        question["draws"] = draws
    comparison = compare(data, **question)
    comparison.save(out)
    _show(comparison._outcome)
    say(f"Tables: {out}   Plots: {out / 'plots'}   Report: {out / 'report.html'}")


def _show(outcome: "Outcome") -> None:
    """Print the clearest significant effects of each table."""
    from ..comparison import report

    say(f"{report.title(outcome)}. {report.relative_to(outcome)}")
    for name, findings in outcome.findings.items():
        rows = report.discoveries(findings)
        more = f"; the clearest {_MOST_ROWS}" if len(rows) > _MOST_ROWS else ""
        say(f"{report.TITLES[name]}: {len(rows)} of {findings.table['p_value'].count()} effects are significant{more}")
        if rows:
            cells = [[row[key] for key in ("name", "contrast", "effect", "low", "high")] for row in rows[:_MOST_ROWS]]
            show_table(("", "contrast", findings.measure.replace("_", " "), "low", "high"), cells)
    if outcome.convergence.converged:
        say(outcome.convergence.verdict)
