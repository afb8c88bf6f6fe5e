"""The priors of the combinatorial multimer model, as a user states them and as the kernels take them."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .anchors import BACKGROUND, HIGH, LOW, AnchoredBase, anchor_correlations, anchor_levels
from .priors import ModelPrior, Priors, finite_numbers, from_names

MOST_COLOURS = 10
PRESETS = ("paper",)
# The paper's anchors and their standard deviation, in standardised units.
_PAPER_LOW, _PAPER_HIGH, _PAPER_SPREAD = -4.0, 6.0, math.sqrt(5)
_GAP = 8.0  # from the background to the high anchor, in standard deviations of a typical component
_UNUSED = ("location_mean", "location_variance", "skew_mean", "skew_variance", "dof_shape", "dof_rate")


class NestedPrior(NamedTuple):
    """The priors of the two mixtures. The multimer's base is an `AnchoredBase`; its concentrations are γ and α_t."""

    phenotype: ModelPrior
    multimer: ModelPrior

    def standardized(self, center: np.ndarray, spread: np.ndarray) -> "NestedPrior":
        """The same prior for (events − center) / spread. Both are (d,): the markers first, then the colours."""
        marker_count = len(self.phenotype.base.scale)
        markers, colours = slice(marker_count), slice(marker_count, None)
        anchored: Any = self.multimer.base
        return NestedPrior(
            self.phenotype.standardized(center[markers], spread[markers]),
            self.multimer._replace(base=anchored.standardized(center[colours], spread[colours])),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class MultimerPriors:
    """The priors of `decode`. Levels are in the units of the transformed events: one number, or one for each colour.

    Attributes:
        preset: "paper" takes the anchors and priors of Lin et al., on standardised events, wherever none is given.
        levels: 3 gives each colour a low, a background and a high anchor; 2 leaves out the low one, for clean data.
        background: The level of cells that do not bind a colour: the paper's 0. `decode` finds it in the events.
        low: L, the level of debris. `decode` finds it, or else it is two thirds of the gap below the background.
        high: H, the level of cells that bind. `decode` finds it.
        anchor_spread: √q, how far a mean strays from its anchor, as a share of the gap from background to high.
        positive_correlation: ρ_p, between two colours that are both high or both low.
        negative_correlation: ρ_n, between a high colour and a low one.
        phenotype: Fields of `Priors`, for the phenotype mixture.
        multimer: Fields of `Priors` on Σ, Λ and the concentrations, for the multimer mixture. Its
            `sample_concentration` says how alike the weights of two phenotypes are.

    >>> MultimerPriors(preset="paper").resolve(np.zeros(3), np.ones(3), 1, 1000).multimer.base.anchor_mean.shape
    (9, 2)
    """

    preset: str | None = None
    levels: int = 3
    background: Any = None
    low: Any = None
    high: Any = None
    anchor_spread: float = _PAPER_SPREAD / _PAPER_HIGH
    positive_correlation: float = 0.6
    negative_correlation: float = -0.6
    phenotype: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    multimer: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.preset is not None and self.preset not in PRESETS:
            raise ValueError(f"there is no preset called {self.preset!r}; use {', '.join(PRESETS)}")
        if self.levels not in (2, 3):
            raise ValueError(f"levels is {self.levels!r}; give 2 or 3")
        if self.levels == 2 and self.low is not None:
            raise ValueError("low has no effect with two levels; give only one")
        object.__setattr__(self, "levels", int(self.levels))
        ranges = {"anchor_spread": (0, math.inf), "positive_correlation": (-1, 1), "negative_correlation": (-1, 1)}
        for name, (least, most) in ranges.items():
            if not isinstance(value := getattr(self, name), numbers.Real) or not least < float(value) < most:
                raise ValueError(f"{name} is {value!r}; give a number above {least} and below {most}")
            object.__setattr__(self, name, float(value))
        for name in ("background", "low", "high"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, finite_numbers(name, value))
        for name in ("phenotype", "multimer"):
            if not isinstance(given := getattr(self, name), Mapping):
                raise ValueError(f"{name} is {given!r}; give a table of priors by name")
            checked = Priors.from_dict(given).to_dict()
            object.__setattr__(self, name, {key: checked[key] for key in given if key in checked})
        if unused := [name for name in self.multimer if name in _UNUSED]:
            raise ValueError(f"multimer.{unused[0]} has no effect, since the anchors place the means; drop it")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build priors from a mapping of field names to values. An unknown name raises a ValueError."""
        return from_names(cls, values)

    def to_dict(self) -> dict[str, Any]:
        """The priors that are set, as plain numbers, lists and dicts."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}

    def anchors(self, center: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The three levels of each colour.

        A level that is not given is the paper's: the mean, and four standard deviations below and six above it.

        Args:
            center: (p,), each colour's mean.
            spread: (p,), each colour's standard deviation.

        Returns:
            (3, p): the low, the background and the high level.
        """
        background = self._each_colour("background", center)
        high = self._each_colour("high", background + _PAPER_HIGH * spread)
        low = self._each_colour("low", background + (high - background) * _PAPER_LOW / _PAPER_HIGH)
        if not ((low < background) & (background < high)).all():
            raise ValueError("in every colour, low must lie below background, and background below high")
        return np.stack([low, background, high])

    def resolve(self, center: np.ndarray, spread: np.ndarray, markers: int, event_count: int) -> NestedPrior:
        """Fill in the defaults that depend on the events.

        Args:
            center: (d,), each channel's mean: the phenotype markers first, then the colours.
            spread: (d,), each channel's standard deviation.
            markers: How many channels are phenotype markers.
            event_count: The number of events.

        Returns:
            The prior that `multimer_mixture` and the kernels take, in the units of the events.
        """
        colours, anchors = len(center) - markers, self.anchors(center[markers:], spread[markers:])
        gap = anchors[2] - anchors[1]
        phenotype_defaults, multimer_defaults = {}, {"covariance_dof": colours + 6, "scale": 5 * (gap / _GAP) ** 2}
        if self.preset == "paper":
            shared = {"fixed_scale": True, "concentration_shape": 50}
            phenotype_defaults = shared | {"location_variance": 5, "covariance_dof": markers + 11}
            phenotype_defaults["scale"] = 10 * spread[:markers] ** 2
            multimer_defaults = shared | {"covariance_dof": colours + 21, "scale": 10 * spread[markers:] ** 2}
        phenotype = _with_defaults(self.phenotype, phenotype_defaults).resolve(
            center[:markers], spread[:markers], event_count
        )
        multimer = _with_defaults(self.multimer, multimer_defaults).resolve(
            center[markers:], spread[markers:], event_count
        )
        levels = anchor_levels(colours, self.levels)
        correlations, deviation = self._correlations(levels), self.anchor_spread * gap
        base = AnchoredBase(
            anchor_mean=anchors[np.searchsorted([LOW, BACKGROUND, HIGH], levels), np.arange(colours)],
            anchor_precision=np.linalg.inv(correlations) / np.outer(deviation, deviation),
            anchor_log_det=np.linalg.slogdet(correlations)[1] + 2 * np.log(deviation).sum(),
            covariance_dof=multimer.base.covariance_dof,
            scale=multimer.base.scale,
            scale_dof=multimer.base.scale_dof,
        )
        return NestedPrior(phenotype, multimer._replace(base=base))

    def _correlations(self, levels: np.ndarray) -> np.ndarray:
        """The colours' correlations at each anchor, checked to be positive definite."""
        if levels.shape[1] > MOST_COLOURS:
            raise ValueError(f"{levels.shape[1]} colours are more than the limit of {MOST_COLOURS}")
        correlations = anchor_correlations(levels, self.positive_correlation, self.negative_correlation)
        if (smallest := np.linalg.eigvalsh(correlations)[:, 0]).min() < 1e-4:
            worst = levels[smallest.argmin()]
            raise ValueError(
                f"the correlations {self.positive_correlation:g} and {self.negative_correlation:g} are not positive "
                f"definite at the anchor with {(worst == HIGH).sum()} high and {(worst == LOW).sum()} low colours; "
                "keep positive_correlation from 0 to 0.99, and negative_correlation no larger in size"
            )
        return correlations

    def _each_colour(self, name: str, default: np.ndarray) -> np.ndarray:
        """The field of this name with a value for each colour, or the default if it is not set."""
        if (value := getattr(self, name)) is None:
            return default
        if np.shape(value) not in ((), default.shape):
            raise ValueError(f"{name} has {np.size(value)} numbers; give one, or {len(default)}: one for each colour")
        return np.broadcast_to(np.asarray(value, float), default.shape)


def _with_defaults(given: Mapping[str, Any], defaults: dict[str, Any]) -> Priors:
    """`Priors` from the given fields, and from the defaults for the rest."""
    if "scale_dof" in given:
        defaults = defaults | {"fixed_scale": False}
    return Priors.from_dict({name: value for name, value in defaults.items() if np.size(value)} | dict(given))
