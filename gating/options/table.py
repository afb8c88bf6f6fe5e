"""Every option, with its default and its help. Signatures, docstrings, flags and sweeps are derived from here.

A command's options are the fields of its dataclass, at the end, with those of the groups that it inherits.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from .models import DRAWS, MIXTURE, MODELS, PEAKS
from .option import NAMES, Departure, Option, options_of

MOST_CHANNELS = 64
MOST_COMPONENTS = 256  # labels are stored in one byte
MOST_CHAINS = 20
MOST_STRENGTH = 10_000  # the densities of sharper learned parts are not accurate in float32
_MOST_SWEEPS = 10**7

FAMILY_NAMES = ("skew-t", "skew-normal", "gaussian")
PARTITIONS = ("binder", "f-measure", "pear")
GRADIENT_SAMPLERS = ("nuts", "svi", "mode")
_VARIANT = "FILE.py:NAME"

# The subjects, in the order of `--help`.
SUBJECTS = INPUT, MODEL, DEPARTURES, ASSAY, POPULATIONS, SAMPLING, EARLIER_RUNS, FLOWPEAKS, RUNNING = (
    "Input",
    "Model",
    "Departures from the papers",
    "Assay",
    "Populations",
    "Sampling",
    "Earlier runs",
    "flowPeaks",
    "Running",
)


def _saved_run(text: str) -> Option:
    return Option(EARLIER_RUNS, text, typed_as=Path, metavar="DIR")


def _departure(text: str, departure: Departure, **details: Any) -> Option:
    return Option(DEPARTURES, text, departure=departure, needs=DRAWS, in_estimator=True, **details)


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How an FCS file is opened."""

    dataset: Annotated[int, Option(INPUT, "Which data set of an FCS file to read, from 0.")] = 0
    offsets: Annotated[
        str | None, Option(INPUT, "Whose DATA offsets to trust when they differ.", choices=("header", "text"))
    ] = None


@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    """What is on each channel."""

    panel: Annotated[
        Any,
        Option(
            INPUT,
            "A table of channels and markers. It names the channels, and a stain without a marker is left out.",
            typed_as=Path,
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class SourceOptions(PanelOptions, FileOptions):
    """Where the samples are. These go to `read_study`, also when an earlier run fixes the transforms."""

    sample_column: Annotated[
        str | None,
        Option(INPUT, "The column, or column of obs, that tells the samples of one table apart.", metavar="COLUMN"),
    ] = None
    sheet: Annotated[
        Any,
        Option(
            INPUT,
            "A sample sheet: a table with a file or sample column, whose other columns reach the counts. "
            "Without other input, its files are read.",
            typed_as=Path,
        ),
    ] = None
    spillover: Annotated[Any, Option(INPUT, "A matrix to compensate with, in place of the files'.", typed_as=Path)] = (
        None
    )


@dataclass(frozen=True, kw_only=True)
class SelectionOptions:
    """Which events are fitted. The others keep their rows, with population 0."""

    clean: Annotated[
        bool,
        Option(
            INPUT, "Flag and leave out unstable stretches of time, margins, beads, debris, doublets and dead cells."
        ),
    ] = False
    clean_steps: Annotated[
        Sequence[str] | None,
        Option(INPUT, "Clean by only these of time, margin, bead, debris, doublet and dead.", typed_as=NAMES),
    ] = None
    gates: Annotated[
        Any, Option(INPUT, "A FlowJo workspace or a Gating-ML file, with the gate to work within.", typed_as=Path)
    ] = None
    within: Annotated[
        str | None, Option(INPUT, "Use only the events of this gate: its name, or its path.", metavar="GATE")
    ] = None


@dataclass(frozen=True, kw_only=True)
class TransformOptions:
    """The scale on which events are fitted. These go to `read_study`."""

    transform: Annotated[
        str | None,
        Option(INPUT, "By default logicle for FCS, and none for tables.", choices=("logicle", "arcsinh", "none")),
    ] = None
    cofactor: Annotated[float | None, Option(INPUT, "The cofactor of arcsinh.")] = None
    transforms: Annotated[
        Mapping[str, str | float] | Sequence[str] | None,
        Option(
            INPUT,
            "Transforms for single channels; give one for each.",
            typed_as=list[str],
            flag="--channel-transform",
            metavar="CD4=arcsinh:500",
        ),
    ] = None
    compensate: Annotated[bool, Option(INPUT, "Apply each FCS file's spillover matrix.")] = True


@dataclass(frozen=True, kw_only=True)
class DepartureOptions:
    """Where `gate` departs from the papers. `Settings` fills in each that is None, as its `Departure` says."""

    plain: Annotated[
        bool,
        Option(
            DEPARTURES,
            "The papers' sampler alone: switch off each of the departures that is not given beside it.",
            needs=DRAWS,
            in_estimator=True,
        ),
    ] = False
    resolution: Annotated[
        str | float | None,
        _departure(
            "The finest detail that counts, as a standard deviation in the units of the transformed stains. "
            "auto measures it, or takes that of an earlier run.",
            Departure(usual="auto", plain=0, formerly=0),
            choices=("auto",),
            within=(0, 1e30),
            metavar="R",
        ),
    ] = None
    shrinkage: Annotated[
        str | float | None,
        _departure(
            "For how many more events the prior counts that draws each covariance towards the pooled one. "
            "auto grows with the number of channels.",
            Departure(usual="auto", plain=0, formerly=0),
            choices=("auto",),
            within=(0, MOST_STRENGTH),
            metavar="N",
        ),
    ] = None
    ties: Annotated[
        str | None,
        _departure(
            "Whether rounded values, and events piled on an axis limit, are spread at random for the fit.",
            Departure(usual="spread", plain="keep", formerly="spread"),
            choices=("spread", "keep"),
        ),
    ] = None
    start: Annotated[
        str | None,
        _departure(
            "How the chains start: by a search, from 30 clusters of random labels, or from k-means.",
            Departure(usual="search", plain="random", formerly="search"),
            choices=("search", "random", "kmeans"),
        ),
    ] = None
    split_merge: Annotated[
        bool | None,
        _departure("Make split-merge moves between the sweeps.", Departure(usual=True, plain=False, formerly=True)),
    ] = None
    consensus: Annotated[
        bool | None,
        _departure(
            "Take the groups from a consensus of several searches.", Departure(usual=True, plain=False, formerly=False)
        ),
    ] = None
    summary: Annotated[
        bool | None,
        _departure(
            "Of very many events, sweep a seeded sample of each tube. All are searched, labelled and counted.",
            Departure(usual=True, plain=False, formerly=False),
        ),
    ] = None
    max_events: Annotated[
        int | None,
        Option(
            SAMPLING,
            "For a first look, fit a seeded sample of so many events of each tube. All are labelled and counted.",
            within=(100, 2**31 - 1),
            needs=DRAWS,
            metavar="N",
            in_estimator=True,
        ),
    ] = None
    early_stop: Annotated[
        bool | None,
        _departure(
            "Warm up briefly, and stop drawing once the frequencies are precise.",
            Departure(usual=True, plain=False, formerly=False),
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelOptions(DepartureOptions):
    """The model of `gate`, and its populations. These are `Settings`, which `run.json` records."""

    model: Annotated[
        Any,
        Option(
            MODEL,
            "The component family, or flowpeaks for a quick look. Or a variant: your own family or NumPyro model, "
            f"as {_VARIANT} or, in Python, itself. censored-normal takes a value on a limit as at least that.",
            choices=(*FAMILY_NAMES, *(name for name, model in MODELS.items() if model.command == "gate")),
            typed_as=str,
            metavar=_VARIANT,
            in_estimator=True,
        ),
    ] = "skew-t"
    weights: Annotated[
        Any,
        Option(
            MODEL,
            "The prior on the weights. Your own is given as a model is.",
            choices=("dirichlet", "pitman-yor", "logistic-sticks"),
            needs=DRAWS,
            typed_as=str,
            metavar=_VARIANT,
            in_estimator=True,
        ),
    ] = "dirichlet"
    batch: Annotated[
        str | None,
        Option(
            MODEL,
            "The sheet's column of batches. Each batch gets one shift, which brings it onto the most typical one. "
            "A batch in which two populations have run together can then merge them in all.",
            metavar="COLUMN",
        ),
    ] = None
    batch_reference: Annotated[
        str | None,
        Option(
            MODEL,
            "The tubes to learn the batches' shifts from, such as one control in each. By default all.",
            metavar="COLUMN=VALUE",
        ),
    ] = None
    covariates: Annotated[
        Sequence[str] | None,
        Option(
            MODEL,
            "The sheet's columns that the weights depend on, for logistic-sticks or a variant that asks for them.",
            needs=DRAWS,
            typed_as=NAMES,
        ),
    ] = None
    shifts: Annotated[
        bool,
        Option(
            MODEL,
            "In a joint fit, let each component's location shift from sample to sample. On real tubes this merges "
            "neighbouring cell types, so prefer batch, which takes its place if both are given.",
            needs=DRAWS,
        ),
    ] = False
    samples: Annotated[
        str | None,
        Option(
            MODEL,
            "How several samples are fitted: by the hierarchical model; in order, each with a prior learned from the "
            "last; each alone; or all as one. By default joint, or pooled for flowPeaks.",
            choices=MIXTURE.samples,
        ),
    ] = None
    populations: Annotated[
        str | int,
        Option(
            POPULATIONS,
            "modes merges the components that no valley separates, and components does not. binder, f-measure and "
            "pear take the draw whose partition is best by that criterion. A number cuts the tree of merges there.",
            choices=("modes", "components", *PARTITIONS),
            metavar="N",
            in_estimator=True,
        ),
    ] = "modes"
    covariance: Annotated[
        str, Option(MODEL, "The form of each covariance.", choices=("full", "diagonal"), needs=DRAWS, in_estimator=True)
    ] = "full"
    weights_kernel: Annotated[
        str,
        Option(
            SAMPLING,
            "The sampler of a joint fit's weights: Gibbs steps, or the paper's Metropolis steps.",
            choices=("tables", "metropolis"),
            needs=DRAWS,
        ),
    ] = "tables"
    min_probability: Annotated[
        float,
        Option(
            POPULATIONS,
            "Leave an event unassigned if its best population is less probable than this.",
            within=(0, 1),
            in_estimator=True,
        ),
    ] = 0.0
    prior_strength: Annotated[
        float,
        Option(
            EARLIER_RUNS,
            "The most events that a component of earlier samples counts for.",
            within=(1, MOST_STRENGTH),
            needs=DRAWS,
        ),
    ] = 100.0
    tol: Annotated[
        float, Option(FLOWPEAKS, "For flowPeaks: a larger value merges more peaks.", within=(0, 1000), needs=PEAKS)
    ] = 0.1
    h: Annotated[
        float,
        Option(
            FLOWPEAKS, "For flowPeaks: a larger value smooths large clusters more.", within=(1e-6, 1e6), needs=PEAKS
        ),
    ] = 1.5
    h0: Annotated[
        float,
        Option(
            FLOWPEAKS, "For flowPeaks: a larger value smooths small clusters more.", within=(1e-6, 1e6), needs=PEAKS
        ),
    ] = 1.0
    outliers: Annotated[bool, Option(FLOWPEAKS, "For flowPeaks: leave outliers unassigned.", needs=PEAKS)] = False


@dataclass(frozen=True, kw_only=True)
class SamplerOptions:
    """How a posterior is sampled. These are `Settings` too."""

    sampler: Annotated[
        str,
        Option(
            SAMPLING,
            "Blocked Gibbs on the truncated process, the paper's slice sampler on the untruncated one, "
            "or a fit of the model's NumPyro declaration by its gradients.",
            choices=("blocked", "slice", *GRADIENT_SAMPLERS),
            needs=DRAWS,
        ),
    ] = "blocked"
    components: Annotated[
        int | None,
        Option(
            MODEL,
            "The truncation. By default 32, doubled up to 128 as the start fills it. "
            "For flowPeaks, the number of k-means clusters.",
            within=(2, MOST_COMPONENTS),
            in_estimator=True,
        ),
    ] = None
    chains: Annotated[
        int,
        Option(SAMPLING, "Chains, each from its own start.", within=(1, MOST_CHAINS), needs=DRAWS, in_estimator=True),
    ] = 2
    warmup: Annotated[
        int | None,
        Option(
            SAMPLING,
            "Sweeps to discard after the start. By default 40 where chains may stop early, and else 200.",
            within=(0, _MOST_SWEEPS),
            needs=DRAWS,
            in_estimator=True,
        ),
    ] = None
    draws: Annotated[
        int | None,
        Option(
            SAMPLING,
            "Draws to keep from each chain. By default from 60 to 500 where chains may stop early, and else 250.",
            within=(1, _MOST_SWEEPS),
            needs=DRAWS,
            in_estimator=True,
        ),
    ] = None
    thin: Annotated[
        int | None,
        Option(
            SAMPLING,
            "Sweeps for each draw. By default 1 where chains may stop early, and else 4 for small samples, "
            "down to 1 above 40,000 events.",
            within=(1, 1000),
            needs=DRAWS,
            in_estimator=True,
        ),
    ] = None
    seed: Annotated[
        int,
        Option(
            SAMPLING, "The same seed gives the same result on the same machine and versions.", within=(0, 2**32 - 1)
        ),
    ] = 0


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Where labels go, beside the result."""

    key_added: Annotated[
        str | None,
        Option(
            RUNNING,
            "Where an AnnData gets its labels in `obs` and the settings in `uns`. None leaves it as it is.",
            python_only=True,
        ),
    ] = "cytobayes"


@dataclass(frozen=True, kw_only=True)
class RunOptions(OutputOptions, SamplerOptions, SelectionOptions, TransformOptions, SourceOptions):
    """What every command that fits a model takes."""

    device: Annotated[
        Any,
        Option(
            RUNNING,
            "The devices that share the events: cpu, gpu, one such as gpu:1, several as gpu:0,gpu:1, or gpu:all. "
            "By default JAX's default device.",
            typed_as=str,
            metavar="DEVICES",
        ),
    ] = None
    hosts: Annotated[
        Any,
        Option(
            RUNNING,
            "What `join_hosts` returns. Every host makes the same call, and holds only its share of the events. "
            "The first gets the result, and the others None.",
            python_only=True,
        ),
    ] = None
    checkpoint: Annotated[Any, Option(RUNNING, "A folder in which to keep checkpoints.", python_only=True)] = None
    resume: Annotated[
        bool,
        Option(RUNNING, "Go on from the run's checkpoints. With more draws, a finished run is extended."),
    ] = False
    checkpoint_seconds: Annotated[float, Option(RUNNING, "The time between checkpoints.")] = 30.0
    progress: Annotated[bool, Option(RUNNING, "Show progress on standard error.")] = True


_TYPES = Option(
    POPULATIONS,
    "Call the populations by the cell types of this table of signs; or of the starter table pbmc or t-cells.",
    typed_as=Path,
    metavar="TABLE",
)
_PRIORS = Option(
    MODEL,
    "A TOML file of priors. In Python also a dict of them, or `Priors` (`MultimerPriors` for `decode`).",
    typed_as=Path,
    flag="--prior-file",
    in_estimator=True,
)


@dataclass(frozen=True, kw_only=True)
class GateOptions(RunOptions, ModelOptions):
    """The options of `gate`. An earlier run is a `Result` or its folder."""

    channels: Annotated[
        Sequence[str] | None,
        Option(
            INPUT,
            "The channels to gate on, by detector or marker name. By default all but time and bookkeeping.",
            typed_as=NAMES,
        ),
    ] = None
    exclude: Annotated[Sequence[str] | None, Option(INPUT, "Channels to drop from the default.", typed_as=NAMES)] = None
    types: Annotated[Any, _TYPES] = None
    priors: Annotated[Any, _PRIORS] = None
    warm_start: Annotated[
        Any,
        _saved_run(
            "An earlier run whose components start the chains. Its channels and transforms are used. "
            "It changes the start only, not the posterior."
        ),
    ] = None
    prior: Annotated[
        Any,
        _saved_run(
            "An earlier run whose posterior becomes the prior. Its channels, transforms, population numbers and "
            "names are kept."
        ),
    ] = None
    parent: Annotated[Any, _saved_run("An earlier run of the same events, to gate inside its populations.")] = None
    parent_populations: Annotated[
        Sequence[int | str] | int | str | None,
        Option(EARLIER_RUNS, "The parent's populations to gate, by number or name.", typed_as=NAMES, metavar="1,3"),
    ] = None


@dataclass(frozen=True, kw_only=True)
class DecodeOptions(RunOptions):
    """The options of `decode`."""

    codes: Annotated[
        Any,
        Option(
            ASSAY,
            "A table with a name, and 0 or 1 for each colour. In Python also a dict of each name's colours.",
            typed_as=Path,
        ),
    ]
    multimers: Annotated[
        Sequence[str] | None,
        Option(ASSAY, "The channels of the colours. By default those of the codes.", typed_as=NAMES),
    ] = None
    phenotype: Annotated[
        Sequence[str] | None,
        Option(ASSAY, "The phenotype markers. By default those that the parent names, or none.", typed_as=NAMES),
    ] = None
    parent: Annotated[
        str | None, Option(ASSAY, 'The cells to count among, such as "CD8+ Dump-" or "CD8>0.5". By default all.')
    ] = None
    min_events: Annotated[int, Option(ASSAY, "A positive call needs this many events.")] = 10
    min_frequency: Annotated[
        float, Option(ASSAY, "A positive call needs this fraction of the parent; 0.00002 is 0.002%.")
    ] = 2e-5
    preset: Annotated[
        str | None,
        Option(MODEL, "Take the anchors and priors of Lin et al., not those found in the events.", choices=("paper",)),
    ] = None
    levels: Annotated[int | None, Option(MODEL, "Anchors for each colour: 3, or 2 if there is no debris.")] = None
    priors: Annotated[Any, _PRIORS] = None
    model: Annotated[Any, Option(MODEL, "A NumPyro variant of `multimer_mixture`.", typed_as=str, metavar=_VARIANT)] = (
        None
    )
    sampler: Annotated[
        str, Option(SAMPLING, "Blocked Gibbs, or a fit by gradients.", choices=("blocked", *GRADIENT_SAMPLERS))
    ] = SamplerOptions.sampler
    phenotype_components: Annotated[
        int | None, Option(MODEL, "The truncation of the phenotypes, chosen like that of the multimers.")
    ] = None


_OF_GATE = options_of(GateOptions)


def _setting_of_run(name: str) -> Option:
    """A setting of `gate`, for a command that works from a finished run."""
    return dataclasses.replace(_OF_GATE[name], help=f"{_OF_GATE[name].help} By default the run's.")


@dataclass(frozen=True, kw_only=True)
class PredictOptions(OutputOptions, SourceOptions):
    """The options of `predict`."""

    own_weights: Annotated[
        bool, Option(MODEL, "Estimate each new sample's weights. Otherwise the run's are applied unchanged.")
    ] = True
    min_probability: Annotated[float | None, _setting_of_run("min_probability")] = None
    seed: Annotated[int | None, _setting_of_run("seed")] = None
    parent: Annotated[
        Any, _saved_run("For a run that was gated inside a parent: that parent's prediction for the new events.")
    ] = None
    gates: Annotated[
        Any,
        Option(
            INPUT, "For a run within a gate: a file that has it for the new tubes. By default the run's.", typed_as=Path
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class RegroupOptions:
    """What `regroup` can change without fitting again. A population is given by number or by name."""

    split: Annotated[
        Any, Option(POPULATIONS, "Part this population at its next node in the tree.", typed_as=list[str], metavar="P")
    ] = None
    drop: Annotated[
        Any,
        Option(
            POPULATIONS,
            "Leave this population out, and give frequencies among the rest.",
            typed_as=list[str],
            metavar="P",
        ),
    ] = None
    types: Annotated[Any, _TYPES] = None
    tol: Annotated[float | None, _setting_of_run("tol")] = None
    h: Annotated[float | None, _setting_of_run("h")] = None
    h0: Annotated[float | None, _setting_of_run("h0")] = None
