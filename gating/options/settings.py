"""The options that `run.json` records, checked before any work starts."""

import contextlib
import copy
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Self

from ...cytometry import InputError
from ...cytometry.study.study import as_names
from .models import Model, model_called
from .option import Option, flag, options_of
from .table import GRADIENT_SAMPLERS, PARTITIONS, ModelOptions, SamplerOptions

SETTINGS = options_of(ModelOptions) | options_of(SamplerOptions)
FULL_LENGTHS = {"warmup": 200, "draws": 250}  # of chains that do not stop early
DEPARTURES = {name: option.departure for name, option in SETTINGS.items() if option.departure}
_BUILT_IN = {"model": SETTINGS["model"].choices, "weights": ("dirichlet",)}  # the names that load no part


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(SamplerOptions, ModelOptions):
    """Options that are valid, alone and together. Making one raises `InputError` for any others.

    `model` and `weights` each end as a built-in name or as the user's part, which `variants` then describes. A name
    that `variants` describes already is a saved run's, and is never loaded. Each departure from the papers ends as its
    value in this run, or as None if the model has no use for it.
    """

    variants: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From those of these values, by name, that are settings."""
        return cls(**{name: value for name, value in values.items() if name in (*SETTINGS, "variants")})

    @classmethod
    def of_saved_run(cls, recorded: Mapping[str, Any]) -> Self:
        """From the `settings` of a `run.json`, which may be older than some of the departures."""
        unused = unused_by(model_called(recorded["model"]))
        former = {name: departure.formerly for name, departure in DEPARTURES.items() if name not in unused}
        return cls.among(former | dict(recorded))

    def __post_init__(self) -> None:
        self._load_variants()
        self._resolve_departures()
        if self.samples is None:
            object.__setattr__(self, "samples", self.kind.samples[0])
        if self.covariates is not None:  # as text, like every setting that a sweep's table or `run.json` holds
            names = [name.strip() for given in as_names(self.covariates) or () for name in given.split(",")]
            object.__setattr__(self, "covariates", ",".join(dict.fromkeys(filter(None, names))) or None)
        for name in SETTINGS:
            if name not in _BUILT_IN:
                object.__setattr__(self, name, self.checked(name, getattr(self, name)))
        self._resolve_batches()
        self._refuse_what_has_no_effect()
        self._refuse_what_variants_lack()

    def _resolve_departures(self) -> None:
        for name, departure in DEPARTURES.items():
            if getattr(self, name) is None and name not in unused_by(self.kind):
                object.__setattr__(self, name, departure.unless_given(self.plain))

    def _resolve_batches(self) -> None:
        """With `batch`, a shift belongs to a batch and not to a sample."""
        if self.batch is None:
            if self.batch_reference is not None:
                raise InputError("--batch-reference needs --batch, the sheet's column of batches")
            return
        if not isinstance(self.batch, str):
            raise InputError(f"--batch is {self.batch!r}; give the name of a column of the sheet")
        reference = self.batch_reference
        is_pair = isinstance(reference, str) and all(part.strip() for part in reference.partition("="))
        if reference is not None and not is_pair:
            raise InputError(f"--batch-reference is {reference!r}; give a column and a value, as in donor=control")
        object.__setattr__(self, "shifts", False)

    def _load_variants(self) -> None:
        for option, built_in in _BUILT_IN.items():
            given = getattr(self, option)
            if option in self.variants or (isinstance(given, str) and given in built_in):
                continue
            from ...inference.families import FAMILIES  # these import JAX
            from .loading import describe_part, is_family, load_part

            part = load_part(option, given)
            if is_family(part) and part.diagonal:
                object.__setattr__(self, "covariance", "diagonal")
            if type(part) in FAMILIES.values():
                object.__setattr__(self, option, part.name)
                continue
            object.__setattr__(self, option, part)
            object.__setattr__(self, "variants", {**self.variants, option: describe_part(option, part)})

    def _refuse_what_variants_lack(self) -> None:
        if self.declaration is not None and not self.by_gradient:
            raise InputError(
                f"--model {self.model_name} is a NumPyro model, which has no Gibbs steps; "
                f"choose --sampler {', '.join(GRADIENT_SAMPLERS[:-1])} or {GRADIENT_SAMPLERS[-1]}"
            )
        if "weights" not in self.variants:
            return
        if self.declaration is not None:
            raise InputError(f"--model {self.model_name} declares its own weights, so --weights has no effect; drop it")
        for name, value in (("sampler", "slice"), ("weights_kernel", "metropolis")):
            if getattr(self, name) == value:
                raise InputError(f"{flag(name)} {value} samples the Dirichlet process only; drop it, or drop --weights")

    def _refuse_what_has_no_effect(self) -> None:
        kind = self.kind
        for name in unused_by(kind):
            if self.is_changed(name):
                typed = flag(f"no_{name}" if getattr(self, name) is False else name)
                raise InputError(f"{typed} has no effect with --model {self.model_name}; drop it")
        if self.samples not in kind.samples:
            choices = " or ".join(kind.samples)
            raise InputError(f"{kind.title} has no posterior for --samples {self.samples}; choose {choices}")
        if self.populations in PARTITIONS and not kind.has_draws:
            raise InputError(
                f"{kind.title} has no draws for --populations {self.populations}; choose modes or a number"
            )
        if self.samples == "sequential" and isinstance(self.populations, int):
            raise InputError("--samples sequential keeps each population's number, so --populations cannot be a number")

    @property
    def kind(self) -> Model:
        """The kind of model."""
        return model_called(self.model)

    @property
    def fits_each_sample(self) -> bool:
        """Whether each sample gets a fit of its own."""
        return self.samples in ("separate", "sequential")

    @property
    def by_gradient(self) -> bool:
        """Whether the model's declaration is fitted, and not its Gibbs kernels."""
        return self.sampler in GRADIENT_SAMPLERS

    @property
    def declaration(self) -> Any:
        """The user's NumPyro model, if `model` is one."""
        is_model = self.variants.get("model", {}).get("kind") == "model" and not isinstance(self.model, str)
        return self.model if is_model else None

    @property
    def model_name(self) -> str:
        """What `run.json` calls the model."""
        return self.variants["model"]["name"] if "model" in self.variants else self.model

    @staticmethod
    def checked(name: str, value: Any, called: str | None = None) -> Any:
        """A value as a setting holds it.

        Args:
            name: The setting whose type, choices and range apply.
            value: What the user gave.
            called: The option that an error names, if that is another.

        Returns:
            The value as a plain Python number, word or boolean; or None where that is the default.
        """
        option, spelling = SETTINGS[name], flag(called or name)
        if value is None and option.default is None:
            return None
        if option.choices and option.within:
            return _checked_choice_or_number(option.choices, *option.within, value, spelling)
        if option.choices:
            return _checked_choice(option, value, spelling)
        if option.within:
            return _checked_number(option.scalar_type, *option.within, value, spelling)
        return bool(value) if option.is_switch else value

    def is_changed(self, name: str) -> bool:
        """Whether a setting is not at its default. A full length counts as one, since a saved run holds it."""
        default = SETTINGS[name].default
        return getattr(self, name) not in (default, FULL_LENGTHS.get(name, default))

    def to_dict(self) -> dict[str, Any]:
        """As JSON, with each variant by its name."""
        values = {name: getattr(self, name) for name in SETTINGS}
        names = {option: part["name"] for option, part in self.variants.items()}
        return values | names | {"variants": copy.deepcopy(dict(self.variants))}


def _checked_choice(option: Option, value: Any, spelling: str) -> Any:
    takes_count = option.annotation == str | int
    if takes_count and isinstance(value, str | numbers.Integral) and str(value).isdecimal() and int(value) > 0:
        return int(value)
    if value not in option.choices:
        more = ", or a number from 1" if takes_count else ""
        raise InputError(f"{spelling} is {value!r}; choose one of {', '.join(option.choices)}{more}")
    return value


def _checked_choice_or_number(choices: tuple[str, ...], low: float, high: float, value: Any, spelling: str) -> Any:
    if isinstance(value, str) and value in choices:
        return value
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and low <= float(value) <= high:  # a command line gives the number as text
            return float(value)
    raise InputError(f"{spelling} is {value!r}; give {', '.join(choices)}, or a number from {low:g} to {high:g}")


def _checked_number(kind: type, low: float, high: float, value: Any, spelling: str) -> float:
    if kind is int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
            raise InputError(f"{spelling} is {value!r}; give a whole number from {low} to {high}")
        return int(value)
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{spelling} is {value!r}; give a number from {low:g} to {high:g}")
    return float(value)


def unused_by(kind: Model) -> list[str]:
    """The names of the settings that have no effect on this kind of model."""
    return [name for name, option in SETTINGS.items() if option.needs not in (None, *kind.uses)]


def without_gibbs_sweeps(model: Any, sampler: str) -> str | None:
    """The option, as typed, that keeps a run from Gibbs sweeps, and so from checkpoints and shared events; or None."""
    if not model_called(model).has_draws:
        return f"--model {model}"
    return f"--sampler {sampler}" if sampler in GRADIENT_SAMPLERS else None
