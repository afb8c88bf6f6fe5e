"""An earlier run as the start or the prior of a new one, and what may not differ between the two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cytometry import InputError, Preprocessing
from ...cytometry.names import find, listing
from ...cytometry.study.transform_choice import Choice, parse_overrides
from ...cytometry.transforms import Arcsinh, Linear
from ...populations.cell_types.fit import TypedFit
from ...populations.mixture import MixtureFit
from ..options.loading import source_of
from ..options.settings import Settings
from ..options.table import TransformOptions
from .run_data import Contents
from .study_events import Tubes

_FARTHEST_MEDIAN = 10  # in the earlier run's standard deviations
_MOST_STRETCH = 10


class EarlierRun(NamedTuple):
    """The run of `warm_start` or of `prior`. Each check raises an `InputError`.

    Attributes:
        contents: The run.
        origin: What to call it in an error: the option, with the folder if there is one.
        is_prior: Whether it gives the prior, and not only the start.
    """

    contents: Contents
    origin: str
    is_prior: bool

    @property
    def fit(self) -> MixtureFit:
        """Its fit; of a sequence, the last."""
        return self.contents.fits[-1]

    def check_model(self, settings: Settings) -> None:
        """Refuse a run whose components do not suit the new run's settings."""
        contents, origin, name = self.contents, self.origin, settings.model_name
        contents.require_one_fit(origin)
        if not contents.kind.has_draws:
            raise InputError(
                f"{origin} is a {contents.kind.title} fit, which has no posterior; gate it with --model {name}"
            )
        if contents.model != name:
            saved = contents.settings.variants.get("model")
            wanted = source_of(saved) if saved else contents.model
            raise InputError(f"{origin} is a {contents.model} fit, not {name}; pass --model {wanted}")
        if not self.is_prior:
            return
        steps = {action for step in contents.record.get("corrections", ()) for action in step}
        if "drop" in steps or (isinstance(self.fit, TypedFit) and (steps or self.fit.is_regrouped)):
            raise InputError(f"{origin} was regrouped in a way that a prior cannot keep; give the run of gate")
        if "concentration" not in self.fit.draws.hyperparameters and not isinstance(self.fit, TypedFit):
            raise InputError(f"{origin} has no concentration to learn from; use it as --warm-start")
        if contents.record["command"] == "predict":
            raise InputError(f"{origin} is a run of predict, which fits nothing; give the run of gate that it used")
        if (covariance := contents.settings.covariance) != settings.covariance:
            raise InputError(
                f"{origin} has {covariance} covariances, not {settings.covariance}; pass --covariance {covariance}"
            )
        if self.fit.log_density.size < 20:
            raise InputError(f"{origin} has too few draws to learn from; fit it again with at least 20 in all")

    def check_reading(
        self, channels: Sequence[str] | None, exclude: Sequence[str] | None, options: TransformOptions
    ) -> None:
        """The run fixes the channels and transforms. The new run's options may repeat them, but not change them."""
        saved = self.contents.preprocessing
        remedy = "drop that option, as the earlier run's channels and transforms are used"
        chosen = {find(name, saved.channels, saved.markers) for name in channels or saved.markers}
        chosen -= {find(name, saved.channels, saved.markers) for name in exclude or ()} - {None}
        if chosen != set(range(len(saved.markers))):
            asked = f"--channels {','.join(channels)}" if channels else f"--exclude {','.join(exclude or ())}"
            raise InputError(f"{self.origin} was fitted on {listing(saved.markers, 64)}, not on {asked}; {remedy}")
        kinds = {type(scale).__name__.lower() for scale in saved.transforms if scale != Linear()} or {"none"}
        cofactors = {scale.cofactor for scale in saved.transforms if isinstance(scale, Arcsinh)}
        differences = {
            f"--transform {options.transform}": options.transform is not None and options.transform not in kinds,
            f"--cofactor {options.cofactor}": options.cofactor is not None and cofactors != {options.cofactor},
            "--channel-transform": any(_differs(saved, *pair) for pair in parse_overrides(options.transforms)),
            "--no-compensate": not options.compensate and saved.compensated,
        }
        for asked, differs in differences.items():
            if differs:
                raise InputError(f"{self.origin} has another transform than {asked} ({saved.describe()}); {remedy}")

    def check_scale(self, tubes: Tubes, markers: Sequence[str]) -> None:
        """Refuse new events that seem to have another transform. In a table, that shows only in the values."""
        low, middle, high = np.percentile(tubes.values[:: len(tubes.values) // 20_000 + 1], [1, 50, 99], axis=0)
        center, spread = self.fit.scaling.center, self.fit.scaling.spread
        stretch = (high - low) / (4.6 * spread)
        is_far = np.abs(middle - center) > _FARTHEST_MEDIAN * spread
        is_off = is_far | (stretch > _MOST_STRETCH) | (stretch < _MOST_STRETCH**-2)
        if is_off.mean() >= 0.5:
            at = int(is_off.argmax())
            raise InputError(
                f"{tubes.origin}: {markers[at]} runs from {low[at]:.3g} to {high[at]:.3g}, but in {self.origin} it was "
                f"{center[at]:.3g} ± {spread[at]:.3g}, so the transform seems to be another; transform both alike"
            )


def _differs(saved: Preprocessing, name: str, choice: Choice) -> bool:
    if (at := find(name, saved.channels, saved.markers)) is None:
        return True
    scale = saved.transforms[at]
    parameter = getattr(scale, "cofactor", getattr(scale, "width", None))
    return choice.kind != Choice.like(scale).kind or choice.parameter not in (None, parameter)
