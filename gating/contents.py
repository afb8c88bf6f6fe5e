"""Everything that a run saves."""

import dataclasses
from typing import Any

import pandas as pd

from ..cytometry import InputError, Preprocessing
from .settings import Settings


@dataclasses.dataclass(frozen=True, eq=False)
class Contents:
    """A run without its events: `run.json`, the fits of `fit.nc`, and the tables."""

    record: dict[str, Any]
    fits: list[Any]
    populations: pd.DataFrame
    counts: pd.DataFrame
    anomalies: pd.DataFrame
    events: dict[str, pd.DataFrame]
    specificities: pd.DataFrame | None = None
    uncoded: pd.DataFrame | None = None

    @property
    def model(self) -> str:
        """A component family, whose fits are `Fit`s, or "multimer", with a `NestedFit`."""
        return self.record["settings"]["model"]

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing.from_dict(self.record["preprocessing"])

    @property
    def settings(self) -> Settings:
        known = {field.name for field in dataclasses.fields(Settings)}
        return Settings(**{name: value for name, value in self.record["settings"].items() if name in known})

    def require_one_fit(self, purpose: str) -> None:
        """Refuse a run of `decode`, or of several separate fits."""
        if self.model == "multimer":
            raise InputError(f"{purpose} needs a run of gate, and this is one of decode; decode the files together")
        if len(self.fits) > 1:
            raise InputError(
                f"{purpose} needs one set of populations, but the run has one for each sample; "
                "gate with --samples joint"
            )
