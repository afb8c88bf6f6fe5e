"""From a sample sheet and a question to a regression's design, or to the reason why there can be no answer."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.metadata.cells import as_numbers
from ...cytometry.names import fold, listing
from ...cytometry.readers.dialect import MISSING

_BATCH = re.compile(r"(?:.*[ ._-])?(?:batch|plate|run)(?:[ ._-]?(?:id|no|number|name))?")
_DONOR = re.compile(r"(?:donor|patient|subject|participant|individual|mouse|animal)(?:[ ._-]?(?:id|no|number|name))?")
_DECADES = 99.9  # The ratio of the highest dose to the lowest from which a straight line would rest on the highest.
_MOST_DOSES = 12
_WIDE, _EFFECT = 10.0, 3.0  # Prior standard deviations, in log units: of what is allowed for, and of an effect.


class Question(NamedTuple):
    """The options of `compare` that name columns of the sheet, and the reference level."""

    by: str
    reference: str | None = None
    pair: str | None = None
    adjust: Sequence[str] = ()
    each: str | None = None

    @property
    def columns(self) -> list[str]:
        """Every column that is named."""
        return [name for name in (self.by, self.pair, *self.adjust, self.each) if name is not None]


class Contrast(NamedTuple):
    """One effect.

    Attributes:
        name: Such as "treated vs control".
        column: Its column in the design.
        intercept: The column that gives its reference's level, or the level at a covariate's mean.
        per_unit: The reported effect for a coefficient of 1. It differs from 1 only for a covariate.
        arms: (2, tubes), which tubes are in the reference and which in the other group. For a covariate, which lie
            below its mean and which above.
    """

    name: str
    column: int
    intercept: int
    per_unit: float
    arms: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """The tubes that are compared, and how.

    Attributes:
        question: With the columns and the reference as the sheet spells them. A covariate has no reference.
        sheet: The columns that the question names, as text, with a row for each tube.
        matrix: (tubes, columns).
        contrasts: The effects.
        levels: The groups of `by`, the reference first or the doses in order. None for a covariate.
        position: (tubes,), each one's place in `levels`, or its covariate.
        donor: (tubes,), the level of `pair`, from 0; or None.
        left_out: Why each of the other tubes is left out, by its name.
        notices: How columns were taken, and what may be amiss.
    """

    question: Question
    sheet: pd.DataFrame
    matrix: np.ndarray
    contrasts: list[Contrast]
    levels: list[str] | None
    position: np.ndarray
    donor: np.ndarray | None
    left_out: dict[str, str]
    notices: list[str]

    @property
    def tubes(self) -> list[str]:
        """The tubes' names."""
        return list(self.sheet.index)

    @property
    def units(self) -> np.ndarray:
        """(tubes,), each one's independent unit, from 0: its donor, or else itself."""
        return np.arange(len(self.sheet)) if self.donor is None else self.donor

    @property
    def coefficient_sd(self) -> np.ndarray:
        """(columns,), the standard deviation of each coefficient's prior."""
        is_effect = np.isin(np.arange(self.matrix.shape[1]), [contrast.column for contrast in self.contrasts])
        return np.where(is_effect, _EFFECT, _WIDE)


def make_design(sheet: pd.DataFrame, question: Question, origin: str, batch: str | None = None) -> Design:
    """Lay out the regression that answers a question.

    Args:
        sheet: Cells of text, with a row for each tube under its name, in the order of the user's sheet.
        question: What is asked.
        origin: What to call the sheet in messages.
        batch: A column that is known to hold batches, besides those whose names say so.

    Returns:
        The design.

    Raises:
        InputError: If these tubes cannot answer the question.
    """
    question, notices = _as_spelled(question, list(sheet), origin), []
    is_empty = sheet[question.columns].isin(MISSING)
    left_out = {
        str(tube): f"its {row.idxmax()} is empty in the sheet" for tube, row in is_empty.iterrows() if row.any()
    }
    whole = sheet.drop(index=list(left_out))
    if whole.empty:
        raise InputError(f"{origin}: no tube has {listing(question.columns)} filled in; complete the sheet")
    sheet = pd.DataFrame({name: _one_spelling(whole.loc[:, name], notices) for name in question.columns})

    donor = _donors(sheet, question, origin)
    units = np.arange(len(sheet)) if donor is None else donor
    levels, position, reference = _groups(sheet.loc[:, question.by], question.reference, origin, notices)
    question = question._replace(reference=reference)
    columns, contrasts = _effect_columns(sheet, question, levels, position, units, origin)
    matrix = np.column_stack(columns)

    for name in question.adjust:
        added = _adjuster_columns(sheet.loc[:, name], units, notices)
        _refuse_confounding(matrix, contrasts, added, f"{origin}: {question.by} coincides with {name}")
        for column in added.T:
            if _rank(matrix, column) > matrix.shape[1]:
                matrix = np.column_stack([matrix, column])
    if len(matrix) <= matrix.shape[1]:
        raise InputError(
            f"{origin}: {len(matrix)} tubes leave nothing to measure the spread by, once {listing(question.columns)} "
            "are fitted; allow for fewer columns, or add tubes"
        )
    for name in whole.columns.drop(question.columns):
        values = pd.Series(whole[name].map(fold))
        is_shared = set(values).isdisjoint(map(fold, MISSING)) and 1 < values.nunique() < len(set(units))
        if is_shared and (_BATCH.fullmatch(fold(name)) or fold(name) == fold(batch or "")):
            cause = f"{origin}: {question.by} coincides with {name}"
            _refuse_confounding(np.column_stack(columns), contrasts, _indicators(values), cause)
            if donor is None or values.groupby(donor).nunique().max() > 1:
                notices.append(f"The tubes differ in {name}, which is not allowed for; give --adjust {name}")
        if is_shared and donor is None and _DONOR.fullmatch(fold(name)):
            notices.append(
                f"Some tubes share a {name}, yet all count as independent; give --pair {name} if they are not"
            )
    return Design(question, sheet, matrix, contrasts, levels, position, donor, left_out, notices)


def _as_spelled(question: Question, headings: list[str], origin: str) -> Question:
    """The question with each column as the sheet spells it."""
    spelling = {fold(heading): heading for heading in headings}
    for name in question.columns:
        if fold(name) not in spelling:
            remedy = f"choose from {listing(headings)}" if headings else "give a --sheet that has it"
            raise InputError(f"{origin}: there is no column {name!r} that describes the tubes; {remedy}")
    by, pair, each = (name and spelling[fold(name)] for name in (question.by, question.pair, question.each))
    adjust = list(dict.fromkeys(spelling[fold(name)] for name in question.adjust))
    question = Question(str(by), question.reference, pair, [name for name in adjust if name not in (pair, each)], each)
    if repeated := [name for name in question.columns if question.columns.count(name) > 1]:
        raise InputError(f"the column {repeated[0]} is given to two options; give it to one")
    return question


def _one_spelling(cells: pd.Series, notices: list[str]) -> pd.Series:
    """Cells that differ only in letter case, or that are the same number, take the spelling of the first."""
    numbers = as_numbers(cells)
    # Donors 1.1 and 1.10 are two, whereas doses 0 and 0.0 are one.
    is_measured = np.isfinite(numbers).all() and not _DONOR.fullmatch(fold(cells.name))
    unified = cells.groupby(numbers if is_measured else cells.map(fold).to_numpy()).transform("first")
    if changed := [f"{cell!r} as {first!r}" for cell, first in zip(cells, unified, strict=True) if cell != first]:
        notices.append(f"In the column {cells.name}, read {listing(changed)}")
    return pd.Series(unified)


def _donors(sheet: pd.DataFrame, question: Question, origin: str) -> np.ndarray | None:
    if question.pair is None:
        return None
    donor = pd.factorize(sheet[question.pair])[0]
    if donor.max() + 1 == len(donor):
        raise InputError(f"{origin}: no two tubes have the same {question.pair}, so none is paired; drop --pair")
    return donor


def _groups(
    cells: pd.Series, reference: str | None, origin: str, notices: list[str]
) -> tuple[list[str] | None, np.ndarray, str | None]:
    """The levels, each tube's place among them and the reference; or for a covariate None, its values and None."""
    levels, values = list(dict.fromkeys(cells)), as_numbers(cells)
    if len(levels) < 2:
        raise InputError(f"{origin}: every tube has {levels[0]!r} for its {cells.name}; choose a column that varies")
    if is_numeric := bool(np.isfinite(values).all() and len(levels) > 2):
        levels = [levels[at] for at in np.argsort(as_numbers(levels))]
        is_wide = values.min() == 0 and values.max() > _DECADES * values[values > 0].min()
        if is_wide and len(levels) <= _MOST_DOSES:
            notices.append(
                f"{cells.name} spans decades and includes zero, so it is taken as ordered groups: {listing(levels)}"
            )
        elif reference is None:
            notices.append(
                f"{cells.name} is taken as a number, and effects are for each unit of it"
                + ("; it spans decades, so its logarithm may serve better" if is_wide else "")
                + "; name a --reference to compare its values as groups"
            )
            return None, values, None
    chosen = levels[0]
    if reference is not None:
        is_same = (as_numbers(levels) == as_numbers([reference])) | [fold(level) == fold(reference) for level in levels]
        if not is_same.any():
            raise InputError(f"{origin}: no tube has {reference!r} for its {cells.name}; choose from {listing(levels)}")
        chosen = levels[is_same.argmax()]
    if not is_numeric:
        levels = list(dict.fromkeys([chosen, *levels]))
    return levels, np.array([levels.index(cell) for cell in cells]), chosen


def _effect_columns(
    sheet: pd.DataFrame,
    question: Question,
    levels: list[str] | None,
    position: np.ndarray,
    units: np.ndarray,
    origin: str,
) -> tuple[list[np.ndarray], list[Contrast]]:
    """An intercept and the effects, for each level of `each` or for all tubes."""
    strata = {"": np.ones(len(sheet), bool)}
    if question.each:
        cells = sheet[question.each].to_numpy()
        strata = {f" in {question.each} {level}": cells == level for level in dict.fromkeys(cells)}
    unit = question.pair or "tube"
    columns, contrasts = [], []
    for where, inside in strata.items():
        intercept = len(columns)
        columns.append(inside.astype(float))
        if levels is None:
            if len(set(position[inside])) < 2 or inside.sum() < 3 or len(set(units[inside])) < 2:
                raise InputError(f"{origin}: too few tubes differ in {question.by}{where} to fit a line; add some")
            centred, width = position - position[inside].mean(), 2 * position[inside].std()
            arms = inside & np.stack([centred < 0, centred >= 0])
            contrasts.append(Contrast(f"per unit of {question.by}{where}", len(columns), intercept, 1 / width, arms))
            columns.append(inside * centred / width)
            continue
        groups = {level: inside & (position == at) for at, level in enumerate(levels)}
        reference = groups[str(question.reference)]
        if not reference.any():
            raise InputError(
                f"{origin}: no tube{where} is {question.reference}; choose another --reference, or drop --each"
            )
        for level, members in groups.items():
            if len(set(units[members])) == 1:
                raise InputError(
                    f"{origin}: the group {level}{where} has only one {unit} ({listing(sheet.index[members])}), so its "
                    f"spread is unknown; add a {unit}, or empty its {question.by} in the sheet to leave it out"
                )
            if members.any() and level != question.reference:
                name = f"{level} vs {question.reference}{where}"
                contrasts.append(Contrast(name, len(columns), intercept, 1.0, np.stack([reference, members])))
                columns.append(members.astype(float))
    return columns, contrasts


def _indicators(cells: pd.Series) -> np.ndarray:
    """(tubes, levels), centred, so that an intercept stays the level of an average tube."""
    indicators = pd.get_dummies(cells).to_numpy(float)
    return indicators - indicators.mean(0)


def _adjuster_columns(cells: pd.Series, units: np.ndarray, notices: list[str]) -> np.ndarray:
    """One column for a measurement, such as age; else one for each level. Batches may be numbered."""
    values, name = as_numbers(cells), fold(cells.name)
    distinct = np.unique(values)
    if np.isnan(values).any() or len(distinct) <= 2 or _BATCH.fullmatch(name) or _DONOR.fullmatch(name):
        return _indicators(cells)
    if (np.diff(distinct) == 1).all() and 2 * len(distinct) <= len(set(units)):
        notices.append(f"{cells.name} is allowed for as {len(distinct)} numbered groups")
        return _indicators(cells)
    notices.append(f"{cells.name} is allowed for as a number; put a letter before its values to make them groups")
    return ((values - values.mean()) / (2 * values.std()))[:, None]


def _rank(*parts: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(np.column_stack(parts)))


def _refuse_confounding(matrix: np.ndarray, contrasts: list[Contrast], added: np.ndarray, cause: str) -> None:
    """Refuse if these further columns, with the others, could imitate an effect exactly."""
    for contrast in contrasts:
        if _rank(np.delete(matrix, contrast.column, 1), added) == _rank(matrix, added):
            raise InputError(
                f"{cause}, so the effect {contrast.name!r} cannot be told from that column's; the groups must be "
                "measured side by side. To take that risk, remove the column from the sheet"
            )
