"""Tables on standard output."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...cytometry.errors import printable

if TYPE_CHECKING:
    from ..result import Result

_WIDTH_IN_FILES = 200


def say(text: str) -> None:
    """Print one line as it is."""
    print(printable(text), flush=True)


def show_table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table. Floats get four significant digits, and text is never read as markup."""
    table, rows = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False), list(rows)
    for column, header in enumerate(headers):
        is_text = any(isinstance(row[column], str) for row in rows)
        table.add_column(Text(printable(header)), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{cell:.4g}" if isinstance(cell, float) else printable(cell)) for cell in row))
    Console(width=None if Console().is_terminal else _WIDTH_IN_FILES).print(table)


def show_result(result: "Result", folder: Path) -> None:
    """Print the populations, the verdict, and where the files are."""
    from ...cytometry import Preprocessing

    say(f"Preprocessing: {Preprocessing.from_dict(result.info['preprocessing']).describe()}")
    if cleaning := result.info.get("cleaning"):
        events = sum(tube["events"] for tube in cleaning["samples"].values())
        flagged = result.cleaning.groupby("step", sort=False)["events"].sum()
        say(f"Flagged: {', '.join(f'{step} {count / events:.1%}' for step, count in flagged.items()) or 'nothing'}")
    if gates := result.info.get("gates"):
        say(f"Within {gates['within']}: {sum(gates['events'].values()):,} events")
    if "decoding" in result.info:
        _show_decoding(result)
    else:
        _show_populations(result)
    say(
        result.convergence.verdict
        if result.convergence.converged is not False
        else "Convergence was not shown; see the warnings."
    )
    say(f"Tables: {folder}")


def _show_decoding(result: "Result") -> None:
    about = result.info["decoding"]
    cuts = zip(about["multimers"], about["levels"]["cut"], strict=True)
    say(f"Bright: {', '.join(f'{colour} > {cut:.3g}' for colour, cut in cuts)}")
    parent = [f"{marker} {'>' if is_above else '<'} {cut:.3g}" for marker, is_above, cut in about["parent_cuts"]]
    say(f"Parent: {', '.join(parent) or 'all events'}")
    show_table(
        ("sample", "name", "events", "% of parent", "low", "high", "call"),
        [
            (*row[:3], *(100 * share for share in row[3:6]), "positive" if row[6] else "")
            for row in result.specificities.to_numpy().tolist()
        ],
    )
    if len(apart := result.uncoded.groupby("kind")["events"].sum()):
        say(f"Bright, with no name: {', '.join(f'{count:,} {kind}' for kind, count in apart.items())}")


def _show_subsets(result: "Result") -> None:
    """Count the subsets, and list those that vary most between tubes."""
    from ..run.levels import WHY_SUBSETS_VARY, most_variable

    subsets = result.subsets
    if len(subsets) > len(result.populations):
        say(f"The populations hold {len(subsets):,} subsets; see subsets.csv.")
    for entry in result.info.get("omitted_signs", ()):
        say("Population {population}'s name leaves out a sign, since its subset {subset} is {sign}.".format(**entry))
    if (variable := most_variable(subsets, result.subset_counts)).empty:
        return
    say(f"These subsets vary most between tubes, as a share of their population. {WHY_SUBSETS_VARY}.")
    show_table(
        ("subset", "name", "population", "variation", "least", "most"),
        [
            (
                *(row["subset"], row["name"], row["population"], round(row["variation"], 1)),
                *(f"{row[end]:.1%} in {row[f'{end}_sample']}" for end in ("least", "most")),
            )
            for row in variable.to_dict("records")
        ],
    )


def _show_populations(result: "Result") -> None:
    from ...diagnostics.convergence import STABILITY_LIMIT

    populations, headers = result.populations, ["population", "name", "events", "%"]
    rows = [[*row[:3], 100 * row[3]] for row in populations.iloc[:, :4].to_numpy().tolist()]
    if populations["stability"].notna().to_numpy().any():
        headers.append("stability")
        for row, value in zip(rows, populations["stability"], strict=True):
            note = " unstable" if value < STABILITY_LIMIT else ""
            row.append("" if math.isnan(value) else f"{math.floor(100 * value + 1e-6) / 100:.2f}{note}")
    show_table(headers, rows)
    _show_subsets(result)
    for entry in result.info["inputs"]:
        if "unexplained_events" in entry:
            say(
                f"{entry['sample']}: {entry['unexplained_events']:,} of {entry['events']:,} events "
                "are explained by no population"
            )
