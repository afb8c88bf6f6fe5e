"""How a sheet's columns are taken, and which questions are refused."""

import numpy as np
import pandas as pd
import pytest

from cytobayes.cytometry import InputError
from cytobayes.gating.comparison.design import Question, make_design


def design(question, **columns):
    sheet = pd.DataFrame({name: cells.split(" ") for name, cells in columns.items()})
    return make_design(sheet.rename(index="t{}".format), question, "sheet.csv")


def names(made):
    return [contrast.name for contrast in made.contrasts]


def test_the_reference_is_the_first_level_unless_it_is_named():
    assert names(design(Question("Arm"), arm="b a c b A c")) == ["a vs b", "c vs b"]
    assert names(design(Question("arm", "C"), arm="b a c b a c")) == ["b vs c", "a vs c"]


def test_doses_over_decades_with_zero_are_ordered_groups():
    made = design(Question("dose"), dose="0.5 0 0,05 0.005 0.5 0.0 0.05 0.005")
    assert names(made) == ["0.005 vs 0", "0,05 vs 0", "0.5 vs 0"]
    assert "ordered groups" in made.notices[-1]


def test_other_numbers_are_a_covariate_unless_there_are_two_or_a_reference():
    assert names(design(Question("day"), day="0 7 14 0 7 14")) == ["per unit of day"]
    assert names(design(Question("day", "7.0"), day="0 7 14 0 7 14")) == ["0 vs 7", "14 vs 7"]
    assert names(design(Question("day"), day="7 0 7 0")) == ["0 vs 7"]


def test_numbered_batches_are_groups_and_an_age_is_a_number():
    columns = {"arm": "a b a b a b a b", "batch": "1 1 2 2 5 5 5 5", "age": "31 40 52 47 66 29 38 44"}
    assert design(Question("arm", adjust=["batch"]), **columns).matrix.shape == (8, 4)
    assert design(Question("arm", adjust=["age"]), **columns).matrix.shape == (8, 3)


def test_each_level_gets_its_own_effect():
    made = design(Question("arm", each="sex"), arm="a b a b a b a b", sex="f f f f m m m m")
    assert names(made) == ["b vs a in sex f", "b vs a in sex m"]
    assert np.flatnonzero(made.matrix[:, made.contrasts[1].column]).tolist() == [5, 7]


def test_a_tube_with_an_empty_cell_is_left_out_and_repeated_donors_are_pointed_to():
    made = design(Question("arm"), arm="a b a b NA", donor="1 1 2 2 3")
    assert made.left_out == {"t4": "its arm is empty in the sheet"}
    assert "--pair donor" in made.notices[0]


@pytest.mark.parametrize(
    ("question", "columns", "cause"),
    [
        (Question("arm"), {"arm": "a a a b"}, r"group b has only one tube \(t3\)"),
        (Question("arm", pair="donor"), {"arm": "a a b b", "donor": "1 2 3 3"}, "group b has only one donor"),
        (Question("arm", each="sex"), {"arm": "a a b b a a b", "sex": "f f f f m m m"}, "b in sex m has only one"),
        (Question("arm", each="sex"), {"arm": "a a b b b b", "sex": "f f f f m m"}, "no tube in sex m is a"),
        (Question("arm", adjust=["site"]), {"arm": "a a b b b b", "site": "x x y y z z"}, "arm coincides with site"),
        (Question("arm"), {"arm": "a a b b c c", "Batch": "1 1 1 1 2 2"}, "coincides with Batch.*'c vs a'"),
        (Question("arm", pair="donor"), {"arm": "a a b b", "donor": "1 2 3 4"}, "none is paired"),
        (Question("arm"), {"arm": "a a a a"}, "every tube has 'a'"),
        (Question("arm", "z"), {"arm": "a a b b"}, "no tube has 'z'.*a, b"),
        (Question("group"), {"arm": "a a b b"}, "no column 'group'.*arm"),
        (Question("arm", adjust=["arm"]), {"arm": "a a b b"}, "two options"),
        (Question("arm", adjust=["x", "y"]), {"arm": "a a b b", "x": "p q p q", "y": "p q q p"}, "nothing to measure"),
    ],
)
def test_what_cannot_be_answered_is_refused(question, columns, cause):
    with pytest.raises(InputError, match=cause):
        design(question, **columns)
