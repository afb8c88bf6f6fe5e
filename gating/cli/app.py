"""The `cytobayes` command. JAX and pandas are imported inside the commands, so that `--help` is quick."""

import atexit
import gc
import importlib.metadata
import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...cytometry.errors import CytobayesWarning, InputError, printable
from ..options.table import MODEL, DecodeOptions, GateOptions, PredictOptions, RegroupOptions
from ..storage.folders import check_free
from . import execute
from .compare import compare
from .console import say, show_table
from .flags import BySubject, GateCommand, split_names, with_flags
from .inspect_file import inspect
from .spillover import spillover

if TYPE_CHECKING:
    from ..result import Result

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


Files = Annotated[
    list[Path] | None, typer.Argument(help="FCS, CSV, TSV, Parquet or h5ad files, or folders.", metavar="FILE...")
]
WriteFcs = Annotated[bool, typer.Option("--write-fcs", help="Copy each input to DIR/fcs, with its populations.")]
Run = Annotated[Path, typer.Argument(help="The folder of a saved run.", metavar="DIR")]
Out = Annotated[Path, typer.Option(help="A new or empty folder for the results.", metavar="DIR")]
VariantCode = Annotated[
    str | None, typer.Option(help="For a run of your own family: where that is defined.", metavar="FILE.py:NAME")
]


def _show_version(asked: bool) -> None:
    if asked:
        say(f"cytobayes {importlib.metadata.version('cytobayes')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Model-based gating of flow cytometry data."""


@app.command(cls=GateCommand)
@with_flags(GateOptions, execute.HostOptions)
def gate(
    out: Out,
    files: Files = None,
    write_fcs: WriteFcs = False,
    expected_clusters: Annotated[
        float | None, typer.Option(help="The prior mean of the number of components.", rich_help_panel=MODEL)
    ] = None,
    **options: Any,
) -> None:
    """Find the populations of one sample or of a study."""

    def work(files: Any, priors: Any, **options: Any) -> "Result":
        from ...models import Priors
        from ..gate import gate
        from ..options.loading import as_priors

        if expected_clusters is not None:
            priors = as_priors(Priors, priors).to_dict() | {"expected_clusters": expected_clusters}
        return gate(files, priors=priors, **options)

    execute.fit(work, options, files, out, write_fcs)


@app.command(cls=BySubject)
@with_flags(DecodeOptions, execute.HostOptions)
def decode(out: Out, files: Files = None, write_fcs: WriteFcs = False, **options: Any) -> None:
    """Count the cells of each specificity in a combinatorial multimer assay."""

    def work(files: Any, **options: Any) -> "Result":
        from ..decode import decode

        return decode(files, **options)

    execute.fit(work, options, files, out, write_fcs)


@app.command(cls=BySubject)
@with_flags(PredictOptions)
def predict(
    run: Run, out: Out, files: Files = None, model: VariantCode = None, write_fcs: WriteFcs = False, **options: Any
) -> None:
    """Label new files with the populations of a saved run."""
    execute.check(out, files, options["sheet"])
    from ..result import load

    execute.finish(load(run, model=model).predict(files, **options), out, write_fcs)


@app.command(cls=BySubject)
@with_flags(RegroupOptions)
def regroup(
    run: Run,
    out: Out,
    populations: Annotated[int | None, typer.Option(help="Cut the tree of merges here.", metavar="N")] = None,
    join: Annotated[
        list[str] | None,
        typer.Option(help="Populations to join, by number or name. Repeat it.", metavar="[NAME=]1,3"),
    ] = None,
    inputs: Annotated[
        list[Path] | None,
        typer.Option(help="Where the run's input files are now, if they moved without it.", metavar="FOLDER"),
    ] = None,
    model: VariantCode = None,
    write_fcs: WriteFcs = False,
    **options: Any,
) -> None:
    """Make other populations from a saved run, without fitting again. With only --out, write its report anew."""
    if join and populations is not None:
        raise InputError("--populations and --join cannot be combined; cut first, and then join in that run")
    check_free(out)
    from ..result import load

    groups = [
        (name.strip(), split_names(members)) for name, _, members in (text.rpartition("=") for text in join or ())
    ]
    asked = [{name: members} if name else members for name, members in groups] or populations
    execute.finish(load(run, model=model, inputs=inputs).regroup(asked, **options), out, write_fcs)


@app.command()
def score(
    run: Run,
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Files of true labels, paired by name, else by order; or one workspace or Gating-ML file.",
            metavar="TRUTH_FILE...",
        ),
    ],
    truth: Annotated[
        str | None, typer.Option(help="The column of true labels. Events labelled 0 are left out.", metavar="COLUMN")
    ] = None,
) -> None:
    """Compare a saved run with manual gates."""
    from ..result import load
    from ..score_gates import is_gate_file

    if truth is None:
        if len(files) > 1 or not is_gate_file(files[0]):
            raise InputError("name the column of true labels with --truth, or give one workspace or Gating-ML file")
        table = load(run).score(files[0])
        show_table([name.replace("_", " ") for name in table], table.to_numpy().tolist())
        return
    result, rows = load(run), []
    for level, suffix in {"population": "", "subset": " (subsets)"}.items():
        if level == "subset" and not hasattr(result, "subsets"):
            continue
        table = result.score(files, column=truth, level=level)
        scored = table.to_numpy().tolist()
        if len(scored) > 1:
            scored.append(["mean", *table.iloc[:, 1:].to_numpy().mean(0).tolist()])
        rows += [[name + suffix, *scores] for name, *scores in scored]
    show_table(("sample", "F", "macro F1", "ARI", "V-measure"), rows)


app.command()(compare)
app.command()(inspect)
app.command()(spillover)
for _entry in importlib.metadata.entry_points(group="cytobayes.commands"):
    app.command(_entry.name)(_entry.load())


def _complain(kind: str, message: Any) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    # Importing JAX and tracing make millions of lasting objects, which Python would scan for seconds, at exit too.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a marker's µ in an ASCII terminal
    with warnings.catch_warnings():
        warnings.simplefilter("always", CytobayesWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            app(arguments, prog_name="cytobayes")
        except InputError as error:
            _complain("error", error)
            sys.exit(2)
        except (OSError, MemoryError, RuntimeError) as error:
            _complain("error", str(error) or "there is not enough memory; gate fewer events or channels")
            sys.exit(1)
