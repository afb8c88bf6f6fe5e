"""A lab's own gates, from either kind of file."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..readers.dispatch import load
from .gating_ml import gating_ml_strategy
from .strategy import apply_gates
from .workspace import workspace_strategy
from .xml_file import import_flowkit, read_xml

if TYPE_CHECKING:
    import pandas as pd


class GateFile:
    """A FlowJo workspace or a Gating-ML file, read once for any number of tubes.

    Attributes:
        origin: Its path, as it was given.
        checksum: Its SHA-256.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"gates is a {type(path).__name__}; give the path of a workspace or a Gating-ML file")
        self.origin = os.fsdecode(path)
        self._root, self.checksum = read_xml(path)

    def masks(self, tube: Any, only: str | None = None, **reading: Any) -> dict[str, np.ndarray]:
        """Find the events of a tube's gates.

        Args:
            tube: The path of an FCS file.
            only: The one gate that is needed, by its name or path; None for all.
            **reading: `dataset` and `offsets`, as for `read`.

        Returns:
            An (events,) mask for each gate, by its path, with parents before their children.
        """
        # FlowJo takes a file's keywords at their word, so its gates were drawn on those values.
        recording = load(tube, "the tube", compensate=False, trusts_keywords=True, **reading)
        if not recording.is_fcs:
            raise InputError(
                f"{recording.origin}: gates apply to FCS files only; give the file that they were drawn on"
            )
        # FlowKit has no one error for a document that it cannot follow.
        faults = (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            RuntimeError,
            import_flowkit().exceptions.FlowKitException,
        )
        try:
            if self._root.tag == "Workspace":
                strategy = workspace_strategy(self._root, self.origin, recording, only)
            else:
                strategy = gating_ml_strategy(self._root, self.origin, only)
            return apply_gates(strategy, recording)
        except InputError:
            raise
        except faults as error:
            raise InputError(
                f"{self.origin}: the gates of {recording.origin} cannot be read ({type(error).__name__}: {error}); "
                "save them again from FlowJo 10, or as Gating-ML 2.0"
            ) from None


def read_gates(
    gates: str | os.PathLike[str], tube: str | os.PathLike[str], *, dataset: int = 0, offsets: str | None = None
) -> "pd.DataFrame":
    """Apply a FlowJo workspace or a Gating-ML file to one tube, with its own compensation and transforms.

    This needs FlowKit, which the extra `flowjo` installs.

    Args:
        gates: A workspace of FlowJo 10 (.wsp), or a Gating-ML 2.0 file.
        tube: An FCS file. A workspace must have it, under the file's name or under its $FIL.
        dataset: Which data set of the file, from 0.
        offsets: "header" or "text", for a file whose two sets of DATA offsets disagree.

    Returns:
        A row for each event, and a boolean column for each gate, named by its path, as "Live/T cells".

    Raises:
        InputError: For a gate that is not supported, a tube that is missing or ambiguous, or XML that declares
            entities or names outside files.
    """
    import pandas as pd

    masks = GateFile(gates).masks(tube, dataset=dataset, offsets=offsets)
    if not masks:
        raise InputError(
            f"{os.fsdecode(gates)}: it has no gates for {os.fsdecode(tube)}; draw some, or apply the group's"
        )
    return pd.DataFrame(masks)
