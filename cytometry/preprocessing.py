"""The record of how stored values became the events that are clustered."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .compensation import Matrix
from .errors import InputError
from .marker_panel import Panel, PanelRow
from .names import describe_miss, find, listing
from .transforms import Arcsinh, Linear, Logicle, Transform

_VERSION = 2
_KINDS = {"linear": Linear, "arcsinh": Arcsinh, "logicle": Logicle}
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_MIN_TICK_GAP = 0.07  # As a share of the axis.
_ARCSINH_DECADES = 4


@dataclass(frozen=True)
class Preprocessing:
    """One transform for each channel, and what came before it."""

    channels: tuple[str, ...]
    markers: tuple[str, ...]
    transforms: tuple[Transform, ...]
    compensated: bool = False
    """Whether a spillover matrix was applied to any sample."""
    compensate: bool = True
    """Whether a file that has a matrix is compensated."""
    raw: bool = False
    """Whether FCS values stay as stored, without $PnE, $PnG or compensation."""
    transforms_tables: bool = False
    """Whether tables and arrays are transformed too, as they are when a transform is asked for."""
    spillover: Matrix | None = None
    """The user's matrix, which takes the place of the one in each FCS file."""
    compensates_tables: bool = False
    """Whether tables and arrays are compensated by it too, as they are if the study had any."""
    compensated_already: bool = False
    """Whether any channel had been compensated or unmixed before it was read."""
    transformed_already: tuple[str, ...] = ()
    """The channels of FCS files that had been transformed before they were read."""
    assumes_linear: bool = False
    """Whether small values in an FCS file count as linear, as they do when a transform is asked for."""
    panel: Panel | None = None
    """The user's table of channels and markers, which names the channels of every source."""
    array_width: int | None = None
    """The number of columns, used or not, of a source without names."""
    version: int = _VERSION
    """Of the rules for reading. Under 1, a file's matrix is applied whatever the file has been through."""

    def to_dict(self) -> dict[str, Any]:
        """Put the record in the form that `run.json` stores.

        Returns:
            Plain lists, dicts and numbers.
        """
        channels = [
            {"channel": channel, "marker": marker, "transform": type(scale).__name__.lower(), **asdict(scale)}
            for channel, marker, scale in zip(self.channels, self.markers, self.transforms, strict=True)
        ]
        return (
            {
                "channels": channels,
                "compensated": self.compensated,
                "compensate": self.compensate,
                "raw": self.raw,
                "transforms_tables": self.transforms_tables,
            }
            | self._spillover_to_dict()
            | self._history_to_dict()
        )

    def _history_to_dict(self) -> dict[str, Any]:
        if self.version == 1:
            return {}
        return {
            "version": self.version,
            "compensated_already": self.compensated_already,
            "transformed_already": list(self.transformed_already),
            "assumes_linear": self.assumes_linear,
            "panel": self.panel and [row._asdict() for row in self.panel.rows],
            "array_width": self.array_width,
        }

    def _spillover_to_dict(self) -> dict[str, Any]:
        if self.spillover is None:
            return {}
        matrix = {"channels": list(self.spillover.names), "matrix": list(map(list, self.spillover.rows))}
        return {"spillover": matrix, "compensates_tables": self.compensates_tables}

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> "Preprocessing":
        """Restore the record from a saved run.

        Args:
            record: The result of `to_dict`.

        Returns:
            The preprocessing.
        """
        try:
            entries = [dict(entry) for entry in record["channels"]]
            channels = tuple(entry.pop("channel") for entry in entries)
            markers = tuple(entry.pop("marker") for entry in entries)
            transforms = tuple(_KINDS[entry.pop("transform")](**entry) for entry in entries)
            flags = {key: record[key] for key in ("compensated", "compensate", "raw", "transforms_tables")}
            if given := record.get("spillover"):
                names = tuple(map(str, given["channels"]))
                rows = np.array(given["matrix"], float).reshape(len(names), len(names)).tolist()
                flags["spillover"] = Matrix(names, tuple(map(tuple, rows)))
                flags["compensates_tables"] = record["compensates_tables"]
            flags["version"] = record.get("version", 1)
            if flags["version"] > 1:
                flags |= {key: record[key] for key in ("compensated_already", "assumes_linear", "array_width")}
                flags["transformed_already"] = tuple(record["transformed_already"])
                flags["panel"] = record["panel"] and Panel(tuple(PanelRow(**row) for row in record["panel"]))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the saved preprocessing is damaged ({error!r}); run the analysis again") from None
        return cls(channels, markers, transforms, **flags)

    def describe(self) -> str:
        """Summarise the preprocessing.

        Returns:
            One line, such as `compensated; logicle: CD3, CD4; linear: FSC-A`.
        """
        is_untouched = not (self.compensated or self.compensated_already or self.transformed_already)
        if is_untouched and all(scale == Linear() for scale in self.transforms):
            return "values as stored" if self.raw else "not compensated; not transformed"
        groups: dict[str, list[str]] = {}
        for channel, marker, scale in zip(self.channels, self.markers, self.transforms, strict=True):
            cofactor = f" (cofactor {scale.cofactor:g})" if isinstance(scale, Arcsinh) else ""
            is_kept = channel in self.transformed_already and scale == Linear()
            kind = "transformed already" if is_kept else type(scale).__name__.lower() + cofactor
            groups.setdefault(kind, []).append(marker)
        parts = [f"{kind}: {listing(markers, 8)}" for kind, markers in groups.items()]
        compensation = "compensated by the given matrix" if self.spillover else "compensated"
        if not self.compensated:
            compensation = "compensated already" if self.compensated_already else "not compensated"
        return "; ".join([compensation, *parts])

    def axis_ticks(self, channel: str) -> tuple[list[float], list[str]] | None:
        """Place the ticks of a transformed axis.

        Args:
            channel: A detector or marker name.

        Returns:
            The positions on the transformed axis, and their labels in original units; None for a linear axis.
        """
        position = find(channel, self.channels, self.markers)
        if position is None:
            raise InputError(describe_miss(channel, self.markers + self.channels))
        scale = self.transforms[position]
        if isinstance(scale, Linear):
            return None
        top = scale.top if isinstance(scale, Logicle) else scale.cofactor * 10**_ARCSINH_DECADES
        zero, end = scale.forward(np.array([0.0, top])).tolist()
        ticks = {zero: "0"}
        for power in range(-2, int(np.log10(top)) + 1):
            below, above = scale.forward(np.array([-(10.0**power), 10.0**power])).tolist()
            # Powers of ten crowd together in the linear region around zero.
            if above - zero >= _MIN_TICK_GAP * (end - zero):
                label = f"{10.0**power:g}" if power < 2 else "10" + str(power).translate(_SUPERSCRIPTS)
                ticks[above] = label
                if zero - below <= 0.4 * (end - zero):
                    ticks[below] = f"−{label}"
        return sorted(ticks), [ticks[at] for at in sorted(ticks)]
