"""Everything that a run saves."""

import dataclasses
import difflib
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError, Preprocessing
from ..options.settings import Settings
from .study_events import Tubes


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
        """A component family, whose fits are `Fit`s; "multimer", with a `NestedFit`; or "flowpeaks"."""
        return self.record["settings"]["model"]

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing.from_dict(self.record["preprocessing"])

    @property
    def settings(self) -> Settings:
        known = {field.name for field in dataclasses.fields(Settings)}
        return Settings(**{name: value for name, value in self.record["settings"].items() if name in known})

    @property
    def is_sequence(self) -> bool:
        """Whether several fits share their population numbers. The last then stands for the run."""
        return self.record["settings"].get("samples") == "sequential"

    def column(self, tubes: Tubes, name: str) -> np.ndarray:
        """A column of the event tables, for the events that were gated."""
        parts = zip(tubes.names, tubes.usable, strict=True)
        return np.concatenate([self.events[sample][name].to_numpy()[rows] for sample, rows in parts])

    def population_numbers(self, chosen: Any) -> list[int]:
        """The numbers of one or several populations, given by number or by name."""
        names, found = [str(name) for name in self.populations["name"]], []
        for own in chosen if pd.api.types.is_list_like(chosen) else [chosen]:
            text = " ".join(str(own).split())
            same = [at for at, name in enumerate(names, 1) if name.casefold() == text.casefold()]
            if text.isdecimal() and 1 <= int(text) <= len(names):
                same = [int(text)]
            if not same:
                near = difflib.get_close_matches(text, names, 3)
                raise InputError(
                    f"the run has no population {text!r}; give a number from 1 to {len(names)}, "
                    f"or a name such as {', '.join(map(repr, near or names[:3]))}"
                )
            found.append(same[0])
        return found

    def require_one_fit(self, purpose: str) -> None:
        """Refuse a run of `decode`, or of several separate fits."""
        if self.model == "multimer":
            raise InputError(f"{purpose} needs a run of gate, and this is one of decode; decode the files together")
        if len(self.fits) > 1 and not self.is_sequence:
            raise InputError(
                f"{purpose} needs one set of populations, but the run has one for each sample; "
                f"gate with --samples {'pooled' if self.model == 'flowpeaks' else 'joint'}"
            )
