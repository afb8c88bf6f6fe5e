"""The `cytobayes` command. JAX and pandas are imported inside the commands, so that `--help` is quick."""

import gc
import importlib.metadata
import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...cytometry.errors import CytobayesWarning, InputError
from ..distributed.launch import HOST_TIMEOUT
from ..options.settings import CHECKPOINT_SECONDS, CHOICES, MIN_EVENTS, MIN_FREQUENCY, Settings
from ..storage.folders import check_free
from . import execute
from .console import printable, say, show_table
from .inspect_file import inspect

if TYPE_CHECKING:
    from ..result import Result

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _choice(name: str, text: str, *more: str) -> Any:
    return typer.Option(help=text, metavar="|".join([*CHOICES[name], *more]))


Files = Annotated[
    list[Path] | None, typer.Argument(help="FCS, CSV, TSV, Parquet or h5ad files, or folders.", metavar="FILE...")
]
SampleColumn = Annotated[
    str | None, typer.Option(help="The column that tells the samples of one table apart.", metavar="COLUMN")
]
Sheet = Annotated[
    Path | None, typer.Option(help="A sample sheet. Its further columns reach counts.csv.", metavar="FILE")
]
ChannelTransform = Annotated[
    list[str] | None,
    typer.Option("--channel-transform", help="One channel's transform. Repeat it.", metavar="CD4=arcsinh:500"),
]
Spillover = Annotated[Path | None, typer.Option(help="A CSV matrix to compensate with.", metavar="FILE")]
WriteFcs = Annotated[bool, typer.Option("--write-fcs", help="Copy each input to DIR/fcs, with its populations.")]
_TOL, _H, _H0 = (
    f"For flowPeaks: a larger value {does}."
    for does in ("merges more peaks", "smooths large clusters more", "smooths small clusters more")
)
Run = Annotated[Path, typer.Argument(help="The folder of a saved run.", metavar="DIR")]
Out = Annotated[Path, typer.Option(help="A new or empty folder for the results.", metavar="DIR")]
Dataset = Annotated[int, typer.Option(help="Which data set of an FCS file to read, from 0.")]
Offsets = Annotated[
    str | None, typer.Option(help="Whose DATA offsets to trust when they differ.", metavar="header|text")
]
Components = Annotated[int | None, typer.Option(help="The truncation. By default 32, doubled up to 128 as needed.")]
Chains = Annotated[int, typer.Option(help="Chains, each from its own start.")]
Warmup = Annotated[int, typer.Option(help="Sweeps to discard after the start.")]
Draws = Annotated[int, typer.Option(help="Draws to keep from each chain.")]
Thin = Annotated[int | None, typer.Option(help="Sweeps for each draw. By default 1 to 4, by the sample's size.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
PriorFile = Annotated[Path | None, typer.Option(help="A TOML file of priors.", metavar="FILE")]
Transform = Annotated[
    str | None, typer.Option(help="By default logicle for FCS, none for tables.", metavar="logicle|arcsinh|none")
]
Cofactor = Annotated[float | None, typer.Option(help="The cofactor of arcsinh.")]
Compensate = Annotated[bool, typer.Option(help="Apply each FCS file's spillover matrix.")]
ShowProgress = Annotated[bool, typer.Option(help="Show progress on standard error.")]
OwnModel = Annotated[
    str | None, typer.Option(help="For a run of your own family: where that is defined.", metavar="FILE.py:NAME")
]
Device = Annotated[
    str | None, typer.Option(help="The devices that share the events.", metavar="cpu|gpu|gpu:1|gpu:0,gpu:1|gpu:all")
]
HostCount = Annotated[
    str | None, typer.Option(help="How many hosts run this same command and share the events.", metavar="N|slurm")
]
HostIndex = Annotated[int | None, typer.Option(help="This host's place among them, from 0. Host 0 writes the run.")]
Coordinator = Annotated[str | None, typer.Option(help="Where host 0 listens for the others.", metavar="HOST:PORT")]
HostTimeout = Annotated[
    int | None, typer.Option(help=f"Seconds to wait for a late or silent host. By default {HOST_TIMEOUT}.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the run in DIR. With more --draws, extend a finished one.")
]
CheckpointSeconds = Annotated[float, typer.Option(help="The time between checkpoints.")]
_THRESHOLD_HELP = "Leave an event unassigned if its best population is less probable than this."


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _passed_on(arguments: dict[str, Any], *own: str) -> dict[str, Any]:
    """A command's arguments that the library takes under the same names."""
    return {name: value for name, value in arguments.items() if name not in own}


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


@app.command()
def gate(
    out: Out,
    files: Files = None,
    channels: Annotated[
        str | None, typer.Option(help="Channels to gate on, by detector or marker name.", metavar="A,B")
    ] = None,
    exclude: Annotated[
        str | None, typer.Option(help="Channels to drop from the default choice.", metavar="A,B")
    ] = None,
    model: Annotated[
        str, _choice("model", "The shape of a component, flowPeaks for a quick look, or a variant.", "FILE.py:NAME")
    ] = Settings.model,
    weights: Annotated[str, _choice("weights", "The prior on the weights.", "FILE.py:NAME")] = Settings.weights,
    shifts: Annotated[
        bool, typer.Option("--shifts", help="Let populations lie in slightly different places in each sample.")
    ] = False,
    samples: Annotated[
        str | None, _choice("samples", "How several samples are fitted. By default joint, or pooled for flowPeaks.")
    ] = None,
    populations: Annotated[
        str, _choice("populations", "Merge components by valleys, keep them, choose a partition, or cut at N.", "N")
    ] = "modes",
    sampler: Annotated[str, _choice("sampler", "Gibbs, truncated or not; or a fit by gradients.")] = Settings.sampler,
    covariance: Annotated[str, _choice("covariance", "The form of each covariance.")] = Settings.covariance,
    components: Components = None,
    chains: Chains = Settings.chains,
    warmup: Warmup = Settings.warmup,
    draws: Draws = Settings.draws,
    thin: Thin = None,
    seed: Seed = Settings.seed,
    prior_file: PriorFile = None,
    expected_clusters: Annotated[float | None, typer.Option(help="The prior mean of the number of components.")] = None,
    min_probability: Annotated[float, typer.Option(help=_THRESHOLD_HELP)] = Settings.min_probability,
    weights_kernel: Annotated[
        str, _choice("weights_kernel", "The sampler of a joint fit's weights.")
    ] = Settings.weights_kernel,
    warm_start: Annotated[
        Path | None, typer.Option(help="A saved run whose components start the chains.", metavar="DIR")
    ] = None,
    prior: Annotated[
        Path | None, typer.Option(help="A saved run whose posterior becomes the prior.", metavar="DIR")
    ] = None,
    prior_strength: Annotated[
        float, typer.Option(help="The most events that a component of earlier samples counts for.")
    ] = Settings.prior_strength,
    parent: Annotated[
        Path | None, typer.Option(help="A saved run of the same files, to gate inside its populations.", metavar="DIR")
    ] = None,
    parent_populations: Annotated[
        str | None, typer.Option(help="Those populations, by number or name.", metavar="1,3")
    ] = None,
    tol: Annotated[float, typer.Option(help=_TOL)] = Settings.tol,
    h: Annotated[float, typer.Option(help=_H)] = Settings.h,
    h0: Annotated[float, typer.Option(help=_H0)] = Settings.h0,
    outliers: Annotated[bool, typer.Option("--outliers", help="For flowPeaks: leave outliers unassigned.")] = False,
    sample_column: SampleColumn = None,
    sheet: Sheet = None,
    transform: Transform = None,
    cofactor: Cofactor = None,
    transforms: ChannelTransform = None,
    compensate: Compensate = True,
    spillover: Spillover = None,
    dataset: Dataset = 0,
    offsets: Offsets = None,
    device: Device = None,
    hosts: HostCount = None,
    host_index: HostIndex = None,
    coordinator: Coordinator = None,
    host_timeout: HostTimeout = None,
    resume: Resume = False,
    checkpoint_seconds: CheckpointSeconds = CHECKPOINT_SECONDS,
    write_fcs: WriteFcs = False,
    progress: ShowProgress = True,
) -> None:
    """Find the populations of one sample or of a study."""
    options = _passed_on(locals(), "files", "out", "prior_file", "expected_clusters", "write_fcs")
    options |= {name: _names(options[name]) for name in ("channels", "exclude", "parent_populations")}

    def work(files: Any, **options: Any) -> "Result":
        from ...models import Priors
        from ..gate import gate
        from ..options.loading import as_priors

        priors = as_priors(Priors, prior_file)
        if expected_clusters is not None:
            priors = as_priors(Priors, priors.to_dict() | {"expected_clusters": expected_clusters})
        return gate(files, **options, priors=priors)

    execute.fit(work, options, files, out, write_fcs)


@app.command()
def decode(
    out: Out,
    codes: Annotated[Path, typer.Option(help="A CSV file: a name, and 0 or 1 for each colour.", metavar="FILE")],
    files: Files = None,
    multimers: Annotated[
        str | None, typer.Option(help="The channels of the colours. By default those of the codes.", metavar="C,D,E")
    ] = None,
    phenotype: Annotated[
        str | None, typer.Option(help="The phenotype markers. By default those of --parent.", metavar="A,B")
    ] = None,
    parent: Annotated[str | None, typer.Option(help='The cells to count among, such as "CD8+ Dump-".')] = None,
    min_events: Annotated[int, typer.Option(help="A positive call needs this many events.")] = MIN_EVENTS,
    min_frequency: Annotated[
        float, typer.Option(help="A positive call needs this fraction of the parent; 0.00002 is 0.002%.")
    ] = MIN_FREQUENCY,
    preset: Annotated[
        str | None, typer.Option(help="Take the paper's anchors and priors, not the events' own.", metavar="paper")
    ] = None,
    levels: Annotated[int | None, typer.Option(help="Anchors for each colour: 3, or 2 if there is no debris.")] = None,
    prior_file: PriorFile = None,
    model: Annotated[str | None, typer.Option(help="A NumPyro variant of the model.", metavar="FILE.py:NAME")] = None,
    sampler: Annotated[
        str, typer.Option(help="Gibbs, or a fit by gradients.", metavar="blocked|nuts|svi|mode")
    ] = Settings.sampler,
    components: Components = None,
    phenotype_components: Annotated[int | None, typer.Option(help="The truncation of the phenotypes.")] = None,
    chains: Chains = Settings.chains,
    warmup: Warmup = Settings.warmup,
    draws: Draws = Settings.draws,
    thin: Thin = None,
    seed: Seed = Settings.seed,
    sample_column: SampleColumn = None,
    sheet: Sheet = None,
    transform: Transform = None,
    cofactor: Cofactor = None,
    transforms: ChannelTransform = None,
    compensate: Compensate = True,
    spillover: Spillover = None,
    dataset: Dataset = 0,
    offsets: Offsets = None,
    device: Device = None,
    hosts: HostCount = None,
    host_index: HostIndex = None,
    coordinator: Coordinator = None,
    host_timeout: HostTimeout = None,
    resume: Resume = False,
    checkpoint_seconds: CheckpointSeconds = CHECKPOINT_SECONDS,
    write_fcs: WriteFcs = False,
    progress: ShowProgress = True,
) -> None:
    """Count the cells of each specificity in a combinatorial multimer assay."""
    options = _passed_on(locals(), "files", "out", "prior_file", "write_fcs")
    options |= {name: _names(options[name]) for name in ("multimers", "phenotype")}

    def work(files: Any, **options: Any) -> "Result":
        from ..decode import decode

        return decode(files, **options, priors=prior_file)

    execute.fit(work, options, files, out, write_fcs)


@app.command()
def predict(
    run: Run,
    out: Out,
    files: Files = None,
    own_weights: Annotated[
        bool, typer.Option(help="Estimate each new sample's weights, or apply the run's unchanged.")
    ] = True,
    min_probability: Annotated[float | None, typer.Option(help=f"{_THRESHOLD_HELP} By default the run's.")] = None,
    seed: Annotated[int | None, typer.Option(help="By default the run's.")] = None,
    parent: Annotated[
        Path | None, typer.Option(help="For a run inside a parent: that parent's prediction.", metavar="DIR")
    ] = None,
    sample_column: SampleColumn = None,
    sheet: Sheet = None,
    spillover: Spillover = None,
    dataset: Dataset = 0,
    offsets: Offsets = None,
    model: OwnModel = None,
    write_fcs: WriteFcs = False,
) -> None:
    """Label new files with the populations of a saved run."""
    options = _passed_on(locals(), "run", "files", "out", "model", "write_fcs")
    execute.check(out, files, sheet)
    from ..result import load

    execute.finish(load(run, model=model).predict(files, **options), out, write_fcs)


@app.command()
def regroup(
    run: Run,
    out: Out,
    populations: Annotated[int | None, typer.Option(help="Cut the tree of merges here.", metavar="N")] = None,
    join: Annotated[
        list[str] | None,
        typer.Option(help="Populations to join, by number or name. Repeat it.", metavar="[NAME=]1,3"),
    ] = None,
    tol: Annotated[float | None, typer.Option(help=_TOL)] = None,
    h: Annotated[float | None, typer.Option(help=_H)] = None,
    h0: Annotated[float | None, typer.Option(help=_H0)] = None,
    model: OwnModel = None,
    write_fcs: WriteFcs = False,
) -> None:
    """Make other populations from a saved run, without fitting again."""
    if join and populations is not None:
        raise InputError("--populations and --join cannot be combined; cut first, and then join in that run")
    check_free(out)
    from ..result import load

    groups = [(name.strip(), _names(members)) for name, _, members in (own.rpartition("=") for own in join or ())]
    asked = [{name: members} if name else members for name, members in groups] or populations
    execute.finish(load(run, model=model).regroup(asked, tol=tol, h=h, h0=h0), out, write_fcs)


@app.command()
def score(
    run: Run,
    files: Annotated[
        list[Path],
        typer.Argument(help="Files of true labels, paired by name, else by order.", metavar="TRUTH_FILE..."),
    ],
    truth: Annotated[
        str, typer.Option(help="The column of true labels. Events labelled 0 are left out.", metavar="COLUMN")
    ],
) -> None:
    """Compare a saved run with manual gates."""
    from ..result import load

    table = load(run).score(files, column=truth)
    rows = table.to_numpy().tolist()
    if len(rows) > 1:
        rows.append(["mean", *table.iloc[:, 1:].to_numpy().mean(0).tolist()])
    show_table(("sample", "F", "macro F1", "ARI", "V-measure"), rows)


app.command()(inspect)
for _entry in importlib.metadata.entry_points(group="cytobayes.commands"):
    app.command(_entry.name)(_entry.load())


def _complain(kind: str, message: Any) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit with 0 when done, 2 for bad input or usage, and 1 for anything else."""
    # Importing JAX and tracing make millions of lasting objects, which the default would scan for seconds.
    gc.set_threshold(200_000, 50, 50)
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
