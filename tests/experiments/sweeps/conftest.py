import json
import time

import numpy as np
import pandas as pd
import pytest

from cytobayes.experiments.sweeps import local
from cytobayes.experiments.sweeps.fitting import run_cell


@pytest.fixture
def tubes(tmp_path, monkeypatch):
    """Three tables in the working directory's `tubes`. `expert` has the two clusters, and `coin` is noise."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tubes").mkdir()
    rng = np.random.default_rng(0)
    for number in (1, 2, 10):
        expert = rng.permutation(np.repeat([1, 2], [200, 100]))
        columns = {"CD3": rng.normal(12 * expert), "CD4": rng.normal(size=300), "expert": expert}
        pd.DataFrame(columns | {"coin": rng.choice([1, 50], 300)}).to_csv(f"tubes/t{number}.csv", index=False)
    return tmp_path / "tubes"


@pytest.fixture
def ran(monkeypatch):
    """The cells that were run. They run in this process, which spares starting a worker."""
    cells = []

    def run_here(shapes, count):
        for cell in (own for group in shapes for own in group):
            cells.append(cell)
            yield [(cell, json.loads(json.dumps(run_cell(json.loads(json.dumps(cell.job))))))]

    monkeypatch.setattr(local, "run_locally", run_here)
    return cells


@pytest.fixture
def until():
    def wait(condition):
        deadline = time.monotonic() + 180
        while not (found := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return found

    return wait
