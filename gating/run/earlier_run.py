"""An earlier run as the start or the prior of a new one, and what may not differ between the two."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..cytometry import InputError, Preprocessing, Study
from ..cytometry.names import find, listing
from ..cytometry.study.transform_choice import Choice, parse_overrides
from ..cytometry.transforms import Arcsinh, Linear
from ..populations.mixture import Fit
from .options.loading import source_of
from .options.settings import Settings
from .result import Result, open_run
from .run.run_data import Contents
from .run.study_events import Tubes

_FARTHEST_MEDIAN = 10  # in the earlier run's standard deviations
_MOST_STRETCH = 10


class EarlierRun(NamedTuple):
    """A run, and what to call it in an error: the option, with the folder if there is one."""

    contents: Contents
    origin: str

    @property
    def fit(self) -> Fit:
        """Of a sequence, the last."""
        return self.contents.fits[-1]


def open_earlier(source: Result | str | os.PathLike[str], option: str, settings: Settings) -> EarlierRun:
    """A run whose components suit these settings."""
    contents, name = open_run(source, option)._contents, settings.model_name
    origin = option if isinstance(source, Result) else f"{option} {os.fsdecode(source)}"
    contents.require_one_fit(origin)
    if contents.model == "flowpeaks":
        raise InputError(f"{origin} is a flowPeaks fit, which has no posterior; gate it with --model {name}")
    if contents.model != name:
        saved = contents.settings.variants.get("model")
        wanted = source_of(saved) if saved else contents.model
        raise InputError(f"{origin} is a {contents.model} fit, not {name}; pass --model {wanted}")
    if option == "--prior":
        if "concentration" not in contents.fits[-1].draws.hyperparameters:
            raise InputError(f"{origin} has no concentration to learn from; use it as --warm-start")
        if contents.record["command"] == "predict":
            raise InputError(f"{origin} is a run of predict, which fits nothing; give the run of gate that it used")
        if (covariance := contents.settings.covariance) != settings.covariance:
            raise InputError(
                f"{origin} has {covariance} covariances, not {settings.covariance}; pass --covariance {covariance}"
            )
        if contents.fits[-1].log_density.size < 20:
            raise InputError(f"{origin} has too few draws to learn from; fit it again with at least 20 in all")
    return EarlierRun(contents, origin)


def _differs(saved: Preprocessing, name: str, choice: Choice) -> bool:
    if (at := find(name, saved.channels, saved.markers)) is None:
        return True
    own = saved.transforms[at]
    parameter = getattr(own, "cofactor", getattr(own, "width", None))
    return choice.kind != Choice.like(own).kind or choice.parameter not in (None, parameter)


def check_reading(
    earlier: EarlierRun,
    channels: Sequence[str] | None,
    exclude: Sequence[str] | None,
    transform: str | None,
    cofactor: float | None,
    transforms: Any,
    compensate: bool,
) -> None:
    """The earlier run fixes the channels and transforms. Options may repeat them, but not change them."""
    saved, remedy = (
        earlier.contents.preprocessing,
        "drop that option, as the earlier run's channels and transforms are used",
    )
    chosen = {find(name, saved.channels, saved.markers) for name in channels or saved.markers}
    chosen -= {find(name, saved.channels, saved.markers) for name in exclude or ()} - {None}
    if chosen != set(range(len(saved.markers))):
        asked = f"--channels {','.join(channels)}" if channels else f"--exclude {','.join(exclude or ())}"
        raise InputError(f"{earlier.origin} was fitted on {listing(saved.markers, 64)}, not on {asked}; {remedy}")
    kinds = {type(own).__name__.lower() for own in saved.transforms if own != Linear()} or {"none"}
    cofactors = {own.cofactor for own in saved.transforms if isinstance(own, Arcsinh)}
    differences = {
        f"--transform {transform}": transform is not None and transform not in kinds,
        f"--cofactor {cofactor}": cofactor is not None and cofactors != {cofactor},
        "--channel-transform": any(_differs(saved, name, choice) for name, choice in parse_overrides(transforms)),
        "--no-compensate": not compensate and saved.compensated,
    }
    for asked, differs in differences.items():
        if differs:
            raise InputError(f"{earlier.origin} has another transform than {asked} ({saved.describe()}); {remedy}")


def check_scale(earlier: Fit, origin: str, tubes: Tubes, study: Study) -> None:
    """A table carries no record of its transform, so another one shows only in the values."""
    low, middle, high = np.percentile(tubes.values[:: len(tubes.values) // 20_000 + 1], [1, 50, 99], axis=0)
    center, spread = earlier.scaling.center, earlier.scaling.spread
    stretch = (high - low) / (4.6 * spread)
    is_off = (
        (np.abs(middle - center) > _FARTHEST_MEDIAN * spread)
        | (stretch > _MOST_STRETCH)
        | (stretch < _MOST_STRETCH**-2)
    )
    if is_off.mean() >= 0.5:
        at = int(is_off.argmax())
        raise InputError(
            f"{tubes.origin}: {study.markers[at]} runs from {low[at]:.3g} to {high[at]:.3g}, but in {origin} it was "
            f"{center[at]:.3g} ± {spread[at]:.3g}, so the transform seems to be another; transform both alike"
        )
