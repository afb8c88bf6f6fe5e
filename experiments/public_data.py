"""Where the public data sets are. They are not part of the package."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..cytometry import InputError

GVHD_CHANNELS = ("CD4", "CD8b", "CD3", "CD8")
FLOWSOM_CHANNELS = ("CD8", "TCRyd", "TCRb", "NK1/1", "CD4", "CD19", "CD3")
_SOURCES = {  # a folder's or a file's name, and its repository on GitHub
    "flowcap_gvhd": "KlugerLab/deepcytof",
    "flowcap_dlbcl": "sistm/cytometree",
    "flowcap_hsct": "cran/ks",
    "flowsom_68983": "SofieVG/FlowSOM",
    "hipc_tcell": "Paul-Freulon/CytOpt and sistm/CytOpT-R",
    "flowpeaks_": "bioc/flowPeaks",
    "optimalflow": "bioc/optimalFlowData",
    "bendall_bmmc": "omiq-ai/Multicore-opt-SNE",
    "bodenmiller": "cran/bodenmiller",
    "poised": "abbioinfo/runPOISED",
    "samusik": "tjburns08/nnvis",
    "mem_pbmc": "cytolab/cytoMEM",
    "multicenter": "KlugerLab/deepcytof",
    "nilsson_rare": "kaae-2/ob-flow-datasets",
    "ot_activation": "DillonHammill/CytoExploreRData",
    "catalyst": "bioc/CATALYST",
    "poised_counts": "abbioinfo/runPOISED",
    "bcr_xl": "bioc/CATALYST",
    "wnv_marrow": "ImmuneDynamics/Spectre",
    "cytonorm": "saeyslab/CytoNorm",
    "aurora_batches": "DavidRach/Coereba",
    "rituximab": "RGLab/flowClust",
}


class MissingData(InputError):
    """A public data set is not on this machine."""


def find(pattern: str) -> list[Path]:
    """Find public data files under `CYTOBAYES_DATA`, or else under `../shared/data`.

    Args:
        pattern: A glob pattern, relative to that folder.

    Returns:
        The files that match, sorted.

    Raises:
        MissingData: If none does. It says where to get them.
    """
    for folder in filter(None, (os.environ.get("CYTOBAYES_DATA"), "../shared/data")):
        if found := sorted(Path(folder).glob(pattern)):
            return found
    source = next((f" from {repository} on GitHub" for name, repository in _SOURCES.items() if name in pattern), "")
    raise MissingData(
        f"{pattern}: these public data are not part of cytobayes. Get them{source}, save them under that path in a "
        "folder, and set CYTOBAYES_DATA to the folder; docs/experiments.md gives the columns"
    )


def name_of(path: Path) -> str:
    """The name of the sample in a file: the file's name without any suffix."""
    return path.name.split(".")[0]


class LabelledSet(NamedTuple):
    """A folder of `labelled/`, its channels (a number: the first so many), and a pattern of held-out samples."""

    folder: str
    channels: tuple[str, ...] | int | None = None
    held_out: str = "$^"

    def channels_of(self, table: pd.DataFrame) -> list[str]:
        """The columns of one of the set's tables that are gated."""
        if isinstance(self.channels, tuple):
            return list(self.channels)
        return list(table.columns.drop("label"))[: self.channels]

    def is_held_out(self, sample: str) -> bool:
        """Whether the sample of this name is held out."""
        return re.match(self.held_out, sample) is not None


LABELLED = {
    "GvHD": LabelledSet("flowcap_gvhd", GVHD_CHANNELS, "00[56]|01[02]"),
    "DLBCL": LabelledSet("flowcap_dlbcl"),
    "HSCT": LabelledSet("flowcap_hsct"),
    "FlowSOM 68983": LabelledSet("flowsom_68983"),
    "Barcode": LabelledSet("flowpeaks_barcode", ("Pacific.blue", "APC")),
    "Concave": LabelledSet("flowpeaks_concave_simulated"),
    "HIPC": LabelledSet("hipc_tcell", held_out="Stanford_P3A|Yale_P(1B|1C|2B|3A|3C)"),
    "optimalFlow": LabelledSet("optimalflow_simulated", held_out="Cytometry5"),
}
WIDE = {
    "Bone marrow": LabelledSet("bendall_bmmc"),
    "Bodenmiller": LabelledSet("bodenmiller_pbmc", 9),
    "POISED": LabelledSet("poised", 22),
    "Samusik": LabelledSet("samusik"),
    "MEM": LabelledSet("mem_pbmc"),
    "Multicenter": LabelledSet("multicenter", held_out="0[29]"),
}
