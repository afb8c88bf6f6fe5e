"""The options of a run, checked before any work starts."""

import copy
import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

from ...cytometry import InputError

MOST_CHANNELS = 64
MOST_COMPONENTS = 256  # labels are stored in one byte
MOST_CHAINS = 20
MOST_STRENGTH = 10_000  # the densities of sharper learned parts are not accurate in float32
_MOST_SWEEPS = 10**7
CHECKPOINT_SECONDS = 30.0
MIN_EVENTS, MIN_FREQUENCY = 10, 2e-5  # for a positive call

PARTITIONS = ("binder", "f-measure", "pear")
GRADIENT_SAMPLERS = ("nuts", "svi", "mode")
CHOICES = {
    "model": ("skew-t", "skew-normal", "gaussian", "flowpeaks"),
    "weights": ("dirichlet", "pitman-yor"),
    "samples": ("joint", "sequential", "separate", "pooled"),
    "populations": ("modes", "components", *PARTITIONS),
    "sampler": ("blocked", "slice", *GRADIENT_SAMPLERS),
    "covariance": ("full", "diagonal"),
    "weights_kernel": ("tables", "metropolis"),
}
_SWAPPABLE = {"model": CHOICES["model"], "weights": ("dirichlet",)}  # with the names that need no part
_RANGES = {
    "components": (2, MOST_COMPONENTS),
    "chains": (1, MOST_CHAINS),
    "warmup": (0, _MOST_SWEEPS),
    "draws": (1, _MOST_SWEEPS),
    "thin": (1, 1000),
    "seed": (0, 2**32 - 1),
}
PEAK_SETTINGS = ("tol", "h", "h0")
PEAK_OPTIONS = (*PEAK_SETTINGS, "outliers")
SAMPLER_OPTIONS = (
    "weights",
    "shifts",
    "sampler",
    "covariance",
    "weights_kernel",
    "chains",
    "warmup",
    "draws",
    "thin",
    "prior_strength",
)
_REAL_RANGES = {
    "min_probability": (0, 1),
    "prior_strength": (1, MOST_STRENGTH),
    "tol": (0, 1000),
    "h": (1e-6, 1e6),
    "h0": (1e-6, 1e6),
}
_MAY_BE_AUTOMATIC = ("components", "thin")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults of `gate`, which documents each.

    `model` and `weights` each end as a built-in name or as the user's part, which `variants` then describes. A name
    that `variants` describes already is a saved run's, and is never loaded.
    """

    model: Any = "skew-t"
    weights: Any = "dirichlet"
    shifts: bool = False
    samples: str = "joint"
    populations: str | int = "modes"
    sampler: str = "blocked"
    covariance: str = "full"
    weights_kernel: str = "tables"
    components: int | None = None
    chains: int = 2
    warmup: int = 200
    draws: int = 250
    thin: int | None = None
    seed: int = 0
    min_probability: float = 0.0
    prior_strength: float = 100.0
    tol: float = 0.1
    h: float = 1.5
    h0: float = 1.0
    outliers: bool = False
    variants: Mapping[str, Any] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        self._load_variants()
        count = self.populations
        is_cut = not isinstance(count, bool) and isinstance(count, str | numbers.Integral) and str(count).isdecimal()
        if is_cut := is_cut and int(count) > 0:
            object.__setattr__(self, "populations", int(count))
        for name, choices in CHOICES.items():
            if name in _SWAPPABLE:
                continue
            if not (name == "populations" and is_cut) and (value := getattr(self, name)) not in choices:
                more = ", or a number from 1" * (name == "populations")
                raise InputError(f"{flag(name)} is {value!r}; choose one of {', '.join(choices)}{more}")
        for name in _RANGES:
            object.__setattr__(self, name, self.checked(name, getattr(self, name)))
        for name, (low, high) in _REAL_RANGES.items():
            if not isinstance(value := getattr(self, name), numbers.Real) or not low <= float(value) <= high:
                raise InputError(f"{flag(name)} is {value!r}; give a number from {low:g} to {high:g}")
            object.__setattr__(self, name, float(value))
        object.__setattr__(self, "outliers", bool(self.outliers))
        object.__setattr__(self, "shifts", bool(self.shifts))
        self._refuse_what_means_nothing()
        self._refuse_what_variants_lack()

    def _load_variants(self) -> None:
        for option, built_in in _SWAPPABLE.items():
            given = getattr(self, option)
            if option in self.variants or (isinstance(given, str) and given in built_in):
                continue
            from ...models.families import FAMILIES  # these import JAX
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

    def _refuse_what_means_nothing(self) -> None:
        for name in PEAK_OPTIONS if self.has_draws else SAMPLER_OPTIONS:
            if getattr(self, name) != getattr(Settings, name):
                raise InputError(f"{flag(name)} has no effect with --model {self.model_name}; drop it")
        if not self.has_draws and self.samples not in ("pooled", "separate"):
            raise InputError(f"flowPeaks has no posterior for --samples {self.samples}; choose pooled or separate")
        if not self.has_draws and self.populations in PARTITIONS:
            raise InputError(f"flowPeaks has no draws for --populations {self.populations}; choose modes or a number")
        if self.samples == "sequential" and isinstance(self.populations, int):
            raise InputError("--samples sequential keeps each population's number, so --populations cannot be a number")

    @property
    def has_draws(self) -> bool:
        """Whether the model is one of the Bayesian ones."""
        return self.model != "flowpeaks"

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
    def checked(name: str, value: Any, option: str | None = None) -> int | None:
        """A whole number in the range of the setting with this name. `option` is what an error calls it."""
        if value is None and name in _MAY_BE_AUTOMATIC:
            return None
        low, high = _RANGES[name]
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
            raise InputError(f"{flag(option or name)} is {value!r}; give a whole number from {low} to {high}")
        return int(value)

    def sweeps_per_draw(self, event_count: int) -> int:
        """Small samples are quick to sweep, so they get more sweeps between draws."""
        if self.by_gradient:
            return self.thin or 1
        return self.thin or min(4, max(1, round(60_000 / event_count)))

    def to_dict(self) -> dict[str, Any]:
        """As JSON, with each variant by its name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        names = {option: own["name"] for option, own in self.variants.items()}
        return values | names | {"variants": copy.deepcopy(dict(self.variants))}


def names_code(saved: Mapping[str, Any]) -> bool:
    """Whether `Settings` would import something for these saved settings, as it does for none that `gate` writes."""
    return any(
        option not in saved.get("variants", {}) and saved.get(option, built_in[0]) not in (*built_in, "multimer")
        for option, built_in in _SWAPPABLE.items()
    )


def keeps_checkpoints(model: Any, sampler: str) -> bool:
    """Whether a run can be resumed."""
    return model != "flowpeaks" and sampler not in GRADIENT_SAMPLERS


def flag(name: str) -> str:
    """The command line's spelling of an option."""
    return "--" + name.replace("_", "-")
