"""The `sweep` command. Like the others, it imports JAX only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from ...gating.cli.console import say, show_table


def sweep(
    spec: Annotated[Path, typer.Argument(help="The data, seeds, options and grid.", metavar="SPEC.toml")],
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder, or an earlier sweep's, to go on with.", metavar="DIR")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Local processes. By default one for every two cores, up to 8.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Run on this Dask cluster instead.", metavar="ADDRESS")] = None,
    save_runs: Annotated[bool, typer.Option("--save-runs", help="Keep each cell's whole run in DIR/runs.")] = False,
    retry_failed: Annotated[bool, typer.Option("--retry-failed", help="Run again the cells that failed.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the spec and list the cells.")] = False,
) -> None:
    """Gate a grid of data, models, priors and seeds, into one table."""
    from . import runner

    table = runner.sweep(
        spec, out, workers=workers, scheduler=scheduler, save_runs=save_runs, retry_failed=retry_failed, dry_run=dry_run
    )
    done, failed, pending = (int((table["status"] == status).sum()) for status in ("done", "failed", "pending"))
    if dry_run or out is None:
        listed = table.loc[:, :"status"].drop(columns="fit_seed").astype(object)
        show_table(list(listed), listed.where(listed.notna(), "").itertuples(index=False))
        say(f"Cells: {len(table):,}, of which {pending:,} would run.")
        return
    unsettled = int(table["converged"].eq(False).sum())
    note = f" ({unsettled:,} not converged)" if unsettled else ""
    say(f"Cells: {done:,} done{note}, {failed:,} failed.")
    say(f"Table: {out / 'results.csv'}")
    unsaved = int((table["status"].eq("done") & table["run"].isna()).sum()) if save_runs else 0
    if unsaved:
        say(f"Runs that could not be saved: {unsaved:,}. The column error says why; --save-runs tries them again.")
    if failed:
        say("The column error says why cells failed; --retry-failed runs them again.")
    if failed or unsaved:
        raise typer.Exit(1)
