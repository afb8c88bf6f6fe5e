"""Gating inside populations of an earlier run: lymphocytes first, and then their subsets."""

import os
from typing import Any, NamedTuple

import numpy as np

from ...cytometry import InputError, Sample
from .run_data import Contents
from .study_events import origin_of


class Parent(NamedTuple):
    """An earlier run, its folder if it was saved, and the numbers of the populations to keep."""

    contents: Contents
    folder: str | None
    populations: list[int]

    @classmethod
    def of(cls, contents: Contents, folder: str | None, populations: Any) -> "Parent":
        """From a run, the folder that it was opened from if any, and some of its populations by number or name."""
        if populations is None or not (numbers := contents.population_numbers(populations)):
            raise InputError("--parent needs --parent-populations; name some by number or by name, such as 1,3")
        return cls(contents, None if folder is None else os.path.abspath(folder), numbers)

    @classmethod
    def again(cls, child: Contents, contents: Contents | None = None, folder: str | None = None) -> "Parent | None":
        """The parent for new events of the run `child`, from a prediction with the populations that it was gated in."""
        about = child.record.get("parent")
        if about is None and contents is None:
            return None
        if about is None:
            raise InputError("the run was not gated inside a parent; drop --parent")
        if contents is None:
            raise InputError(
                f"the run was gated inside {', '.join(about['names'])}; label the new files with "
                f"{about['run'] or 'that parent run'} first, and give the outcome as --parent"
            )
        names = dict(enumerate(contents.populations["name"], 1))
        if [names.get(number) for number in about["populations"]] != about["names"]:
            raise InputError(f"--parent lacks {', '.join(about['names'])}; give a prediction of the run's own parent")
        return cls.of(contents, folder, about["populations"])

    def holds(self, sample: Sample) -> np.ndarray:
        """Which events are in the parent. A sample is known by its contents, whatever it is called now."""
        same = [
            entry["sample"]
            for entry in self.contents.record["inputs"]
            if (entry["sha256"], entry["dataset"], entry["events"])
            == (sample.checksum, sample.dataset, len(sample.events))
            and tuple(entry.get("part") or ()) == (sample.part or ())
        ]
        if not same:
            raise InputError(
                f"{origin_of(sample)}: the parent run {self.folder or 'given'} has no labels for these events; "
                "label them with predict, and give that run as the parent"
            )
        return np.isin(
            self.contents.events[sample.name if sample.name in same else same[0]]["population"], self.populations
        )

    def to_dict(self) -> dict[str, Any]:
        """The entry `parent` of `run.json`."""
        names = self.contents.populations["name"].to_numpy()[np.subtract(self.populations, 1)]
        return {"run": self.folder, "populations": self.populations, "names": list(names)}
