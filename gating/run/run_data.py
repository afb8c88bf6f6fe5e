"""Everything that a run saves."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError, Preprocessing, Sample
from ...populations.base import TreeFit
from ..options.models import Model, model_called
from ..options.settings import Settings
from .study_events import Tubes


def first_subsets(fits: Sequence[TreeFit], is_sequence: bool, start: int = 1) -> list[int]:
    """The number that each fit's first subset has in a run whose subsets are numbered from `start`."""
    if is_sequence and all(fit.shares_subsets for fit in fits):
        return [start] * len(fits)
    return np.cumsum([start, *(fit.leaf_subset.max() for fit in fits[:-1])]).tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class Contents:
    """A run without its events' values.

    Attributes:
        record: `run.json`.
        fits: A `populations.base.Fit` for each entry of the record's `fits`.
        populations: As in `Result`, like `counts`, `anomalies` and `events`.
        more_tables: Those that the model's `Fitter.tables` names. For `gate`: `subsets`, `subset_counts` and `tree`.
            Also `medians` and `spreads`, unless the run was saved without them.
        unclustered: The channels that were not clustered on, if they have been read. They are not saved.
    """

    record: dict[str, Any]
    fits: list[Any]
    populations: pd.DataFrame
    counts: pd.DataFrame
    anomalies: pd.DataFrame
    events: dict[str, pd.DataFrame]
    more_tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    unclustered: Sequence[Sample] = ()

    @property
    def model(self) -> str:
        """The model's name in `run.json`: a family, a variant, or a key of `MODELS`."""
        return self.record["settings"]["model"]

    @property
    def preprocessing(self) -> Preprocessing:
        return Preprocessing.from_dict(self.record["preprocessing"])

    @property
    def settings(self) -> Settings:
        """Those of a run of `gate` or `predict`."""
        return Settings.of_saved_run(self.record["settings"])

    @property
    def kind(self) -> Model:
        """The kind of model."""
        return model_called(self.model)

    @property
    def first_populations(self) -> list[int]:
        """The number that each fit's first population has in the run."""
        if self.is_sequence:
            return [1] * len(self.fits)
        return np.cumsum([1, *(fit.frequency.shape[-1] for fit in self.fits[:-1])]).tolist()

    @property
    def first_subsets(self) -> list[int]:
        """The number that each fit's first subset has in a run of `gate` or `predict`."""
        return first_subsets(self.fits, self.is_sequence, self.record["fits"][0].get("first_subset", 1))

    @property
    def medians(self) -> np.ndarray:
        """(populations, channels), from the table of the populations."""
        return self.populations.iloc[:, 4 : 4 + len(self.preprocessing.markers)].to_numpy(float)

    @property
    def is_sequence(self) -> bool:
        """Whether several fits share their population numbers. The last then stands for the run."""
        return self.record["settings"].get("samples") == "sequential"

    def is_dropped(self, sample: str) -> np.ndarray:
        """For each input event of a sample, whether `regroup` has left its population out."""
        table = self.events[sample]
        if "likeliest_subset" not in table or "subsets" not in self.more_tables:
            return np.zeros(len(table), bool)
        subsets = self.more_tables["subsets"]
        return np.isin(table["likeliest_subset"], subsets["subset"][subsets["population"] == 0])

    @property
    def totals(self) -> dict[str, int]:
        """For each sample, the events that its frequencies are shares of."""
        gated = {entry["sample"]: entry["finite_events"] for entry in self.record["inputs"]}
        return {sample: count - int(self.is_dropped(sample).sum()) for sample, count in gated.items()}

    def column(self, tubes: Tubes, name: str) -> np.ndarray:
        """A column of the event tables, for the events that were gated."""
        parts = zip(tubes.names, tubes.usable, strict=True)
        return np.concatenate([self.events[sample][name].to_numpy()[rows] for sample, rows in parts])

    def population_numbers(self, chosen: Any) -> list[int]:
        """The numbers of one or several populations, given by number or by name."""
        names, found = [str(name) for name in self.populations["name"]], []
        for entry in chosen if pd.api.types.is_list_like(chosen) else [chosen]:
            text = " ".join(str(entry).split())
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
        if (command := self.kind.command) != "gate":
            raise InputError(
                f"{purpose} needs a run of gate, and this is one of {command}; {command} the files together"
            )
        if len(self.fits) > 1 and not self.is_sequence:
            raise InputError(
                f"{purpose} needs one set of populations, but the run has one for each sample; "
                f"gate with --samples {self.kind.samples[0]}"
            )
