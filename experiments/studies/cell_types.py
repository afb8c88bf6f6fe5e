"""`--types` against the names of manual gates."""

import numpy as np
import pandas as pd
from sklearn.metrics import f1_score

from .. import public_data
from ..public_data import LABELLED, WIDE, LabelledSet
from .charts import Chart
from .study import PUBLIC, Rows, Size, Study, Trial

_SETS = {"HIPC": LABELLED["HIPC"], "POISED": WIDE["POISED"], "Nilsson": LabelledSet("nilsson_rare")}
_SCORES = ["accuracy", "macro F1", "unnamed"]


def _scores(truth: np.ndarray, called: np.ndarray) -> dict[str, float]:
    """Names are compared as they are. Ungated events, whose name is "", count only against a set's single type."""
    names = np.unique(truth[truth != ""])
    is_scored = (truth != "") | (len(names) == 1)
    truth, called = truth[is_scored], called[is_scored]
    macro = float(f1_score(truth, called, labels=names, average="macro"))
    return dict(zip(_SCORES, (np.mean(truth == called), macro, np.mean(called == "")), strict=True))


def _named(trial: Trial) -> Rows:
    for name, labelled in trial.each(_SETS.items(), 1):
        (types,), (labels,) = (
            public_data.find(f"labelled/{labelled.folder}/{file}.csv") for file in ("types", "labels")
        )
        names = {**dict(pd.read_csv(labels).to_numpy()), 0: ""}
        for path in trial.each(public_data.find(f"labelled/{labelled.folder}/*.csv.gz"), 1):
            table, sample = trial.read(path), public_data.name_of(path)
            for seed in trial.seeds:
                result = trial.gate(table[labelled.channels_of(table)], types=types, seed=seed)
                (events,) = result.events.values()
                scores = _scores(np.array([names[label] for label in table["label"]]), events["type"].to_numpy(str))
                yield {"set": name, "sample": sample, "seed": seed, **scores}


def _means(fits: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(fits.groupby("set", as_index=False, sort=False)[_SCORES].mean())


STUDIES = {
    "types": Study(
        "--types on each sample of three sets, with the set's table, against the names of its manual gates",
        PUBLIC,
        _named,
        _means,
        [Chart("Names against manual gates", _SCORES[:2], "set")],
        Size(1),
        Size(1, 2000),
    )
}
