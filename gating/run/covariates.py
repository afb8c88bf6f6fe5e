"""The columns of the sample sheet that a variant's weights depend on, as numbers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...cytometry import InputError
from ...cytometry.metadata.cells import as_numbers
from ...cytometry.names import fold, listing
from ...cytometry.readers.dialect import MISSING


class Covariates(NamedTuple):
    """What is known of the tubes.

    Attributes:
        columns: (tubes,) numbers, under a name such as "age" or "group: treated".
        notices: What the user should hear of how the sheet was read.
    """

    columns: dict[str, np.ndarray]
    notices: list[str]

    @property
    def matrix(self) -> Float[np.ndarray, "tubes C"]:
        """The columns side by side."""
        return np.column_stack(list(self.columns.values()))


def _coded(heading: str, cells: Sequence[str]) -> Covariates:
    """A column of numbers, standardised; or an indicator for each level but the first."""
    numbers = as_numbers(cells)
    is_number = np.isfinite(numbers)
    keys = numbers.tolist() if is_number.all() else [fold(cell) for cell in cells]
    levels = {key: cells[keys.index(key)] for key in keys}
    if len(levels) < 2:
        raise InputError(f"--covariates: every tube has {cells[0]!r} for its {heading}; choose a column that varies")
    if is_number.all() and len(levels) > 2:
        notice = f"The covariate {heading} is taken as a number; put a letter before its values to make them groups"
        return Covariates({heading: (numbers - numbers.mean()) / numbers.std()}, [notice])
    if len(levels) == len(cells) > 2:
        remedy = (
            f"correct {cells[int(is_number.argmin())]!r} if it is a number" if is_number.any() else "choose another"
        )
        raise InputError(f"--covariates: no two tubes have the same {heading}, so it has no effect to learn; {remedy}")
    others = list(levels.items())[1:]
    return Covariates(
        {f"{heading}: {level}": np.array([cell == key for cell in keys], float) for key, level in others}, []
    )


def read_covariates(names: str, annotations: Mapping[str, Mapping[str, str]], tubes: Sequence[str]) -> Covariates:
    """Code some columns of the sample sheet.

    Args:
        names: The columns' headings, separated by commas, in any letter case.
        annotations: The sheet's cells, by tube in the sheet's order and then by heading.
        tubes: The names of the tubes that are fitted.

    Returns:
        The covariates, with the tubes in the order of `tubes`. A group's reference is its first level in the sheet.
    """
    listed = [tube for tube in annotations if tube in tubes]
    spelling = {fold(heading): heading for tube in listed for heading in annotations[tube]}
    rows, columns, notices = {tube: row for row, tube in enumerate(listed)}, {}, []
    for name in names.split(","):
        if (heading := spelling.get(fold(name))) is None:
            remedy = f"choose from {listing(list(spelling.values()))}" if spelling else "give a --sheet that has it"
            raise InputError(f"--covariates: there is no column {name!r} that describes the tubes; {remedy}")
        if empty := [tube for tube in tubes if annotations.get(tube, {}).get(heading, "") in MISSING]:
            raise InputError(
                f"--covariates: the sheet has no {heading} for {listing(empty)}; fill it in, or leave the tube out"
            )
        coded = _coded(heading, [annotations[tube][heading] for tube in listed])
        columns |= {column: values[[rows[tube] for tube in tubes]] for column, values in coded.columns.items()}
        notices += coded.notices
    covariates = Covariates(columns, notices)
    rank = np.linalg.matrix_rank(np.column_stack([np.ones(len(tubes)), covariates.matrix]))
    if rank <= len(columns):
        notices.append(f"The covariates {listing(list(columns))} coincide, so only the prior tells their effects apart")
    if rank == len(tubes):
        notices.append("The covariates leave no tube to measure the spread between tubes by, so it rests on the prior")
    return covariates
