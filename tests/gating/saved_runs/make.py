"""Make the small runs of today's format that test_formats.py opens. Run it once, when a format is released."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cytobayes as cb
from cytobayes.gating.run.provenance import FORMAT_VERSION
from cytobayes.gating.storage import saved_run

SHORT = {"chains": 2, "warmup": 25, "draws": 10, "progress": False}


def runs():
    rng = np.random.default_rng(0)
    sizes = {"before": (60, 20), "after": (30, 40), "third": (20, 10), "fourth": (20, 10)}
    tubes = {
        name: pd.DataFrame(rng.normal(np.repeat([[0, 0], [10, 10]], counts, 0)), columns=["CD3", "CD4"])
        for name, counts in sizes.items()
    }
    pair = {name: tubes[name] for name in ("before", "after")}
    yield "joint", cb.gate(tubes, model="gaussian", **SHORT)
    yield "sequential", cb.gate(pair, samples="sequential", **SHORT)
    yield "flowpeaks", cb.gate(pair, model="flowpeaks", progress=False)
    events = rng.normal(np.repeat([[5, 0, 0, 0], [5, 8, 8, 0]], [200, 12], 0))
    multimers = pd.DataFrame(events, columns=["CD8", "PE", "APC", "QD"])
    codes = {"CMV": ["PE", "APC"], "EBV": ["PE", "QD"]}
    yield "decode", cb.decode(multimers, phenotype=["CD8"], multimers=["PE", "APC", "QD"], codes=codes, **SHORT)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CytobayesWarning)
    for kind, run in runs():
        folder = Path(__file__).parent / f"format_{FORMAT_VERSION}" / kind
        folder.mkdir(parents=True)
        saved_run.write(run._contents, folder)
