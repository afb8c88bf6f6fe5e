import warnings

import pandas as pd
import pytest

import cytobayes as cb
from cytobayes.experiments import simulators


@pytest.fixture(scope="session")
def gate():
    """A short run with no output."""

    def run(data, **options):
        with warnings.catch_warnings(action="ignore", category=cb.CytobayesWarning):
            return cb.gate(data, **{"warmup": 50, "draws": 100, "thin": 2, "progress": False} | options)

    return run


@pytest.fixture(scope="session")
def write_table(tmp_path_factory):
    def write(name, data, columns=("CD3", "CD4")):
        path = tmp_path_factory.mktemp("input") / name
        pd.DataFrame(data.events, columns=columns).assign(label=data.labels).to_csv(path, index=False)
        return path

    return write


@pytest.fixture(scope="session")
def paper():
    return simulators.paper_sample(0)
