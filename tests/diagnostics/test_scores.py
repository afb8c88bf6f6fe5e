import pytest

from cytobayes.diagnostics import score_labels


def test_scores_of_a_worked_example():
    # Six events in A, two in B, all in one cluster: F(A) = 12/14 and F(B) = 4/10, and only one can be matched.
    scores = score_labels(["A"] * 6 + ["B"] * 2 + ["0", ""], [1] * 10)
    assert scores == pytest.approx((0.75 * 12 / 14 + 0.25 * 0.4, 12 / 14 / 2, 0, 0))


def test_renumbering_and_ungated_events_change_nothing():
    assert score_labels([1, 1, 2, 2, 0, float("nan")], [5, 5, 3, 3, 5, 9]) == pytest.approx((1, 1, 1, 1))


def test_unassigned_events_match_no_population():
    assert score_labels([1, 1, 2, 2], [1, 1, 0, 0])[:2] == (0.5, 0.5)


def test_nothing_to_score_is_an_error():
    with pytest.raises(ValueError, match="nothing to score"):
        score_labels([0, 0], [1, 2])
