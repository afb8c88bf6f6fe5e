"""From a spec to its cells, each with an identity and a seed that follow from its settings alone."""

import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ...cytometry import InputError
from ...cytometry.metadata.type_table import STARTERS
from ...gating.options.models import model_called
from ...gating.options.settings import DEPARTURES, unused_by
from .data import Data, locate, read_data
from .fingerprints import checksum, code_of, digest, files_of
from .spec import DEFAULTS, MOST_CELLS, PATH_OPTIONS, PRIORS, Options, Spec

VARIANT_OPTIONS = ("model", "weights")


class Cell(NamedTuple):
    """One fit.

    Attributes:
        id: A digest of the settings and of the files' contents.
        data: The name of its data.
        settings: Its options, as the spec gives them.
        job: All that a worker needs, as JSON: `source`, `seed`, `fit_seed`, `options`, `priors`, `precision` and
            `checksums`. The runner adds `sweep`, a token of this call, and `scratch`, where to save the run.
    """

    id: str
    data: str
    settings: Options
    job: dict[str, Any]

    def describe(self) -> str:
        return ", ".join([self.data, *(f"{name} = {value}" for name, value in self.settings.items())])


class _Resolved(NamedTuple):
    """An option's value for `gate`; the same without this machine's folders; and the files behind it."""

    value: Any
    portable: Any
    checksums: dict[str, str]


def cells_of(spec: Spec, out: Path | None) -> list[Cell]:
    """Expand a spec's grids over its data and seeds.

    Args:
        spec: The sweep.
        out: The sweep's folder, if any. No pattern matches what lies in it.

    Returns:
        The cells in the order of the spec, without repeats.
    """
    studies = read_data(spec, out)
    count = len(studies) * len(spec.seeds) * sum(math.prod(map(len, axes)) for axes in spec.grids)
    if count > MOST_CELLS:
        raise InputError(f"its {count:,} cells are more than the limit of {MOST_CELLS:,}; split the sweep")
    resolve = functools.cache(functools.partial(_resolve, spec.folder))
    cells, given, used = {}, set(), set()
    for data in studies:
        files = {path: checksum(path) for path in data.source.get("files", ())}
        for options in _combinations(spec, data):
            settings = _that_apply(options)
            given, used = given | set(options), used | set(settings)
            resolved = {
                name: resolve(name, value) if isinstance(value, str) else _Resolved(value, value, {})
                for name, value in settings.items()
            }
            for cell in _seeded(data, files, settings, resolved, spec):
                cells.setdefault((data.name, cell.id), cell)
    if unused := given - used:
        raise InputError(f"{min(unused)} has no effect with any model of the sweep; drop it")
    return list(cells.values())


def _combinations(spec: Spec, data: Data) -> Iterator[Options]:
    for axes in spec.grids:
        for steps in itertools.product(*axes):
            varied = {name: value for step in steps for name, value in step.items()}
            if twice := set(varied) & set(data.options):
                raise InputError(f"both [grid] and the data {data.name!r} set {min(twice)}; keep one")
            yield spec.options | data.options | varied


def foreign_to(model: Any) -> tuple[str, ...]:
    """The options that mean nothing to a model, so that one grid can hold flowPeaks and the Bayesian ones."""
    kind = model_called(model)
    return tuple(unused_by(kind)) if kind.has_draws else (*unused_by(kind), *PRIORS)


def _that_apply(options: Options) -> Options:
    foreign = foreign_to(options.get("model"))
    return {name: value for name, value in options.items() if name not in foreign}


def _resolve(folder: Path, name: str, text: str) -> _Resolved:
    value, portable, files = text, text, []
    place, _, definition = text.rpartition(":")
    if name in VARIANT_OPTIONS and place.endswith(".py"):
        path = locate(place, folder)
        value, portable, files = f"{path}:{definition}", f"{path.name}:{definition}", code_of(str(path))
    elif name in VARIANT_OPTIONS and place:
        files = code_of(place)
    elif name in PATH_OPTIONS and not (name == "types" and text in STARTERS):
        path = locate(text, folder)
        value, portable, files = str(path), path.name, files_of(path)
    return _Resolved(value, portable, {str(file): checksum(str(file)) for file in files})


def default_of(name: str, options: Options) -> Any:
    """What `gate` takes for an option that is not given, beside these."""
    if name == "model" and options.get("types"):
        return "types"
    if name == "samples":
        return model_called(options.get("model")).samples[0]
    if name in DEPARTURES:
        return DEPARTURES[name].unless_given(bool(options.get("plain")))
    return DEFAULTS[name]


def _seeded(
    data: Data, files: dict[str, str], settings: Options, resolved: dict[str, _Resolved], spec: Spec
) -> Iterator[Cell]:
    precision = settings.get("precision", DEFAULTS["precision"])
    resolved = {name: option for name, option in resolved.items() if name != "precision"}
    # A default counts as not given, so that a new axis leaves the earlier cells as they were.
    changed = {
        name: option.portable
        for name, option in sorted(resolved.items())
        if option.value is not None and option.value != default_of(name, settings)
    }
    events = [Path(file).name for file in files] or data.source
    checksums = files | {path: sha256 for name in changed for path, sha256 in resolved[name].checksums.items()}
    # The precision tells cells apart, but leaves their seed alone.
    is_double = precision != DEFAULTS["precision"]
    contents = digest([data.source.get("truth"), list(checksums.values()), *([precision] if is_double else [])])
    shared = {
        "source": data.source,
        "options": {
            name: option.value for name, option in resolved.items() if name not in PRIORS and option.value is not None
        },
        "priors": {
            name: option.value for name, option in resolved.items() if name in PRIORS and option.value is not None
        },
        "precision": precision,
        "checksums": checksums,
    }
    for seed in spec.seeds:
        key = digest([events, changed, seed])
        job = shared | {"seed": seed, "fit_seed": int(key[:8], 16)}
        yield Cell(digest([key, contents])[:16], data.name, settings, job)
