"""Where the public data sets are. They are not part of the package."""

import os
from pathlib import Path

from ..cytometry import InputError

GVHD_CHANNELS = ("CD4", "CD8b", "CD3", "CD8")
FLOWSOM_CHANNELS = ("CD8", "TCRyd", "TCRb", "NK1/1", "CD4", "CD19", "CD3")


def find(pattern: str) -> list[Path]:
    """The files that match, under `CYTOBAYES_DATA`, or else under `../shared/data`."""
    for folder in filter(None, (os.environ.get("CYTOBAYES_DATA"), "../shared/data")):
        if found := sorted(Path(folder).glob(pattern)):
            return found
    raise InputError(f"{pattern}: no such public data; set CYTOBAYES_DATA to the folder that docs/results.md describes")
