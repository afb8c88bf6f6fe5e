"""`gate`: from events to populations."""

import dataclasses
import time
from typing import Any

from ..cytometry import InputError
from . import pipeline
from .fitting.base import Fitter
from .fitting.registry import fitter_of
from .options.models import TYPES
from .options.option import verb_with
from .options.settings import Settings
from .options.table import GateOptions
from .result import Result, open_run, result_of
from .run.earlier_run import EarlierRun
from .run.parent_run import Parent


@verb_with(GateOptions)
def gate(data: Any = None, **options: Any) -> Result:
    """Find the populations of one sample or of a study. An earlier run is given as a `Result`, or as its folder.

    Args:
        data: A file, folder, `Sample`, array, DataFrame or AnnData; a list of them; or a dict of them by sample name.
        **options

    Returns:
        The populations, each event's label, and the draws.

    Raises:
        InputError: For a bad file or option, before any sampling.
        SamplerError: If a chain stops being finite.
    """
    began = time.perf_counter()
    return result_of(pipeline.run(data, fitter_for(GateOptions(**options)), began))


def fitter_for(options: GateOptions) -> Fitter[Any]:
    """Check the options of `gate`, open what they name but the events, and return the model that they ask for."""
    settings = Settings.among(vars(options))
    earlier = _open_earlier(options, settings)
    settings = _with_types(options, settings, earlier)
    if earlier:
        earlier.check_model(settings)
    return fitter_of(settings.kind)(options, settings, earlier, _open_parent(options))


def _open_earlier(options: GateOptions, settings: Settings) -> EarlierRun | None:
    """The run that starts or informs this one, if the options go together."""
    is_prior = options.prior is not None
    if is_prior and options.warm_start is not None:
        raise InputError("--prior starts the chains from what it learned, so --warm-start has no effect; drop it")
    if is_prior and settings.samples == "separate":
        raise InputError("--prior keeps population numbers, which --samples separate never shares; choose sequential")
    if not is_prior and settings.samples != "sequential" and settings.prior_strength != Settings.prior_strength:
        raise InputError("--prior-strength applies only with --prior or --samples sequential; drop it")
    if is_prior and isinstance(settings.populations, int):
        raise InputError("--prior keeps each population's number, so --populations cannot be a number; regroup later")
    option, source = ("--prior", options.prior) if is_prior else ("--warm-start", options.warm_start)
    if source is None:
        return None
    if not settings.kind.has_draws:
        raise InputError(f"{option} has no effect with --model {settings.model_name}; drop it, or use predict")
    contents, folder = open_run(source, option)
    return EarlierRun(contents, option if folder is None else f"{option} {folder}", is_prior)


def _with_types(options: GateOptions, settings: Settings, earlier: EarlierRun | None) -> Settings:
    """The settings with the model of named types, if a table or an earlier run asks for it."""
    if options.types is None and not (earlier and earlier.contents.kind is TYPES):
        return settings
    if settings.model_name not in (Settings.model, "gaussian", "types"):
        raise InputError(
            f"named types have a model of their own, not {settings.model_name}; "
            "drop --model, or name its run afterwards with regroup --types"
        )
    if earlier and not (earlier.is_prior and earlier.contents.kind is TYPES):
        raise InputError(f"{earlier.origin}: named types build only on the --prior of a run with --types; drop one")
    return dataclasses.replace(settings, model="types")


def _open_parent(options: GateOptions) -> Parent | None:
    if options.parent is not None:
        return Parent.of(*open_run(options.parent, "--parent"), options.parent_populations)
    if options.parent_populations is not None:
        raise InputError("--parent-populations needs --parent, the run that has those populations")
    return None
