"""Where the public data sets are. They are not part of the package."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ..cytometry import InputError

GVHD_CHANNELS = ("CD4", "CD8b", "CD3", "CD8")
FLOWSOM_CHANNELS = ("CD8", "TCRyd", "TCRb", "NK1/1", "CD4", "CD19", "CD3")


def find(pattern: str) -> list[Path]:
    """The files that match, under `CYTOBAYES_DATA`, or else under `../shared/data`."""
    for folder in filter(None, (os.environ.get("CYTOBAYES_DATA"), "../shared/data")):
        if found := sorted(Path(folder).glob(pattern)):
            return found
    raise InputError(f"{pattern}: no such public data; set CYTOBAYES_DATA to the folder that docs/results.md describes")


class LabelledSet(NamedTuple):
    """A folder of `labelled/`, its channels (None: all but the label), and a pattern of its held-out samples."""

    folder: str
    channels: tuple[str, ...] | None = None
    held_out: str = "$^"

    def is_held_out(self, sample: str) -> bool:
        return re.match(self.held_out, sample) is not None


LABELLED = {
    "GvHD": LabelledSet("flowcap_gvhd", GVHD_CHANNELS, "00[7-9]|01"),
    "DLBCL": LabelledSet("flowcap_dlbcl", held_out="."),
    "HSCT": LabelledSet("flowcap_hsct"),
    "FlowSOM 68983": LabelledSet("flowsom_68983"),
    "Barcode": LabelledSet("flowpeaks_barcode", ("Pacific.blue", "APC")),
    "Concave": LabelledSet("flowpeaks_concave_simulated"),
    "HIPC": LabelledSet("hipc_tcell", held_out="(?!Yale)"),
    "optimalFlow": LabelledSet("optimalflow_simulated", held_out="Cytometry5"),
}
