import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The public data, which is not part of the project."""
    candidates = [os.environ.get("CYTOBAYES_DATA"), Path(__file__).parents[2] / "shared" / "data"]
    for candidate in candidates:
        if candidate and Path(candidate).is_dir():
            return Path(candidate)
    pytest.skip("the public data is in neither CYTOBAYES_DATA nor ../shared/data")
