"""The resolution and the shrinkage of one fit: what `auto` means, and which parts can take them.

All stains get one size, since a size in proportion to each one's spread would blow up a nearly empty channel. Channels
in other units, such as linear scatter, get the same share of their own spread. Each fit in `run.json` has the size for
every channel under `resolution`. Runs of format 1, `decode` and NumPyro models of your own have 0.

Under `auto`, the resolution is what widens the narrowest peak of any channel to the spread within 30 cells of k-means,
or to 0.35 of the root mean variance of the stains if that is less. Smooth events get 0. With `--prior` or
`--warm-start`, and in later fits of a sequence, that of the earlier fit. `predict` always takes the run's.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...cytometry import InputError
from ...cytometry.channel_types import is_scatter
from ...inference.events.standardize import Scaling
from ...inference.families import takes_resolution, takes_shrinkage
from ...inference.interfaces import censors
from ...inference.tiling.units import choose_resolution, common_units, local_spread
from ...models import Priors
from ..options import variants
from ..options.option import flag
from ..options.settings import Settings
from ..run.study_events import Tubes

_COARSEST, _LEAST_SPREAD = 10.0, 0.01  # in common units
_MOST_EVENTS = 100_000
_FINEST_ON_TIES = 1e-3  # in a channel's standard deviations; float32 gives no distances from narrower components


def auto_shrinkage(dimension: int) -> float:
    """Return for how many events the prior on a covariance counts: about one for each of its free parameters."""
    return dimension**2 / 2


class Regularization(NamedTuple):
    """What keeps a fit's covariances from following every detail, in the user's units.

    Attributes:
        resolution: (d,), the standard deviation of the cloud that each event counts as.
        shrinkage: N, for how many more events the prior on Σ counts.
        typical_spread: (d,), the standard deviations of Σ's prior mean, if N is above 0.
    """

    resolution: np.ndarray
    shrinkage: float
    typical_spread: np.ndarray

    def strengthen(self, priors: Priors) -> Priors:
        """Return the user's priors with the shrinkage. The mean of Σ is Λ/N, and Λ keeps its hyperprior."""
        if not self.shrinkage:
            return priors
        dof = len(self.resolution) + 1 + self.shrinkage
        return dataclasses.replace(priors, covariance_dof=dof, scale=self.shrinkage * self.typical_spread**2)

    def guarding_ties(self, scaling: Scaling) -> "Regularization":
        """Return it for a fit that keeps the ties that this scaling found.

        At a resolution of 0 that posterior is improper, and variances would sink until they were no longer numbers.
        """
        least = np.where(scaling.is_tied, _FINEST_ON_TIES * scaling.spread, 0)
        return self._replace(resolution=np.maximum(self.resolution, least))

    def to_facts(self, markers: Sequence[str]) -> dict[str, Any]:
        """Return its entries in a fit's part of `run.json`."""
        return {
            "resolution": dict(zip(markers, self.resolution.tolist(), strict=True)),
            "shrinkage": self.shrinkage,
            "typical_spread": dict(zip(markers, self.typical_spread.tolist(), strict=True)),
        }

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any], markers: Sequence[str]) -> "Regularization":
        """The inverse of `to_facts`. A fit of format 1 has no such entries, and had neither."""

        def by_channel(name: str) -> np.ndarray:
            return np.array([facts[name][marker] if name in facts else 0.0 for marker in markers])

        return cls(by_channel("resolution"), facts.get("shrinkage", 0.0), by_channel("typical_spread"))


def _obstacles(settings: Settings, dimension: int) -> dict[str, str]:
    """Why the model takes no resolution, or no shrinkage, by the name of each option that it does not take."""
    if settings.declaration is not None:
        return dict.fromkeys(("resolution", "shrinkage"), "it is a NumPyro model of your own")
    family, found = variants.family_of(settings), {}
    if censors(family):
        found["resolution"] = "wider components would put its censored values too far out"
    elif not takes_resolution(family, dimension):
        found["resolution"] = "its ξ and Σ are not drawn by the regression on a latent precision or shift"
    if not takes_shrinkage(family, dimension):
        found["shrinkage"] = "it has a prior of its own on the covariances"
    return found


def can_take_resolution(settings: Settings, dimension: int) -> bool:
    """Return whether the model of these settings can be fitted at a resolution above 0, on this many channels."""
    return "resolution" not in _obstacles(settings, dimension)


def check(settings: Settings, priors: Priors, dimension: int) -> tuple[Settings, list[str]]:
    """Turn `auto` into 0 where the model or the user's priors leave no room for more, and refuse another value there.

    Args:
        settings: Of the run. Its variants have passed their own checks.
        priors: The user's.
        dimension: The number of channels.

    Returns:
        The settings that `choose` is to follow, and notices for the user.
    """
    zeros, notices, model = {}, [], f"--model {settings.model_name}"
    for name, reason in _obstacles(settings, dimension).items():
        if (value := getattr(settings, name)) == "auto":
            zeros[name] = 0
        elif value:
            raise InputError(f"{model} takes no {flag(name)} {value:g}, as {reason}; give 0, or drop it")
    if zeros:
        options = " ".join(f"{flag(name)} 0" for name in zeros)
        notices.append(f"{model} can only be fitted at {options}; give the same to any run that you compare with it")
    if given := [name for name in ("covariance_dof", "scale", "fixed_scale") if getattr(priors, name)]:
        if settings.shrinkage not in ("auto", 0):
            raise InputError(f"--shrinkage and the prior {given[0]} each set the prior on covariances; give only one")
        zeros["shrinkage"] = 0
    return dataclasses.replace(settings, **zeros), notices


def _stain_unit(units: Float[np.ndarray, "d"], channels: Sequence[str]) -> float:
    """The unit that most channels other than scatter have; of several such, the smallest."""
    stains = [unit for unit, channel in zip(units, channels, strict=True) if not is_scatter(channel)]
    candidates, counts = np.unique(stains or units, return_counts=True)
    return float(candidates[counts.argmax()])


def choose(
    settings: Settings, tubes: Tubes, earlier_resolution: np.ndarray | None, earlier_shrinkage: float | None
) -> Regularization:
    """Work out the resolution and the shrinkage of a fit. Every host must call it, and all get the same.

    Args:
        settings: From `check`.
        tubes: The events to fit.
        earlier_resolution: (d,), in the user's units, which `auto` takes over if it is not None.
        earlier_shrinkage: Likewise.
    """
    values = tubes.pooled(tubes.values[:: -(-tubes.total() // _MOST_EVENTS)])
    units = common_units(values)
    values = values / units
    if settings.resolution is not None and not isinstance(settings.resolution, str):
        stain_unit = _stain_unit(units, tubes.samples[0].channels)
        if settings.resolution > _COARSEST * stain_unit:
            raise InputError(
                f"{tubes.origin}: --resolution {settings.resolution:g} is far above the stains' standard deviation of "
                f"{stain_unit:.2g}; give it in the units of the transformed stains"
            )
        resolution = settings.resolution * (units / stain_unit)
    elif earlier_resolution is None:
        resolution = choose_resolution(values, np.random.default_rng(settings.seed)) * units
    else:
        resolution = earlier_resolution
    if settings.shrinkage is not None and not isinstance(settings.shrinkage, str):
        shrinkage = settings.shrinkage
    else:
        shrinkage = auto_shrinkage(len(units)) if earlier_shrinkage is None else earlier_shrinkage
    within_cells = max(local_spread(values, np.random.default_rng(settings.seed)), _LEAST_SPREAD) * units
    # The first host's numbers count, since another's BLAS may round otherwise.
    resolution, typical_spread = tubes.hosts.joined(np.stack([resolution, np.hypot(within_cells, resolution)]))[:2]
    return Regularization(resolution, shrinkage, typical_spread)
