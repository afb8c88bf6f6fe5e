"""The options of a run, checked before any work starts."""

import dataclasses
import numbers
from typing import Any

from ..cytometry import InputError

MOST_CHANNELS = 64
MOST_COMPONENTS = 256  # labels are stored in one byte
MOST_CHAINS = 20
_MOST_SWEEPS = 10**7
MIN_EVENTS, MIN_FREQUENCY = 10, 2e-5  # for a positive call

CHOICES = {
    "model": ("skew-t", "skew-normal", "gaussian"),
    "samples": ("joint", "separate", "pooled"),
    "populations": ("modes", "components"),
    "covariance": ("full", "diagonal"),
    "weights_kernel": ("tables", "metropolis"),
}
_RANGES = {
    "components": (2, MOST_COMPONENTS),
    "chains": (1, MOST_CHAINS),
    "warmup": (0, _MOST_SWEEPS),
    "draws": (1, _MOST_SWEEPS),
    "thin": (1, 1000),
    "seed": (0, 2**32 - 1),
}
_MAY_BE_AUTOMATIC = ("components", "thin")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults of `gate`, which documents each."""

    model: str = "skew-t"
    samples: str = "joint"
    populations: str = "modes"
    covariance: str = "full"
    weights_kernel: str = "tables"
    components: int | None = None
    chains: int = 2
    warmup: int = 200
    draws: int = 250
    thin: int | None = None
    seed: int = 0
    min_probability: float = 0.0

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{flag(name)} is {value!r}; choose one of {', '.join(choices)}")
        for name in _RANGES:
            object.__setattr__(self, name, self.checked(name, getattr(self, name)))
        if not isinstance(self.min_probability, numbers.Real) or not 0 <= float(self.min_probability) <= 1:
            raise InputError(f"--min-probability is {self.min_probability!r}; give a number from 0 to 1")
        object.__setattr__(self, "min_probability", float(self.min_probability))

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
        return self.thin or min(4, max(1, round(60_000 / event_count)))

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


def flag(name: str) -> str:
    """The command line's spelling of an option."""
    return "--" + name.replace("_", "-")
