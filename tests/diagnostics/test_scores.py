import pytest

from cytobayes.diagnostics import bootstrap_interval, limited_f, score_labels


def test_scores_of_a_worked_example():
    # Six events in A, two in B, all in one cluster: F(A) = 12/14 and F(B) = 4/10, and only one can be matched.
    scores = score_labels(["A"] * 6 + ["B"] * 2 + ["0", ""], [1] * 10)
    assert scores == pytest.approx((0.75 * 12 / 14 + 0.25 * 0.4, 12 / 14 / 2, 0, 0))


def test_renumbering_and_ungated_events_change_nothing():
    assert score_labels([1, 1, 2, 2, 0, float("nan")], [5, 5, 3, 3, 5, 9]) == pytest.approx((1, 1, 1, 1))


@pytest.mark.filterwarnings("ignore:.*found to be 0")
def test_unassigned_events_match_no_population():
    assert score_labels([1, 1, 2, 2], [1, 1, 0, 0])[:2] == (0.5, 0.5)


def test_nothing_to_score_is_an_error():
    with pytest.raises(ValueError, match="nothing to score"):
        score_labels([0, 0], [1, 2])


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        ([1, 1, 1, 1, 2, 2, 2, 2, 3, 3], 1),  # what happens to A elsewhere does not count
        ([1, 1, 1, 1, 1, 1, 1, 3, 3, 3], (1 * 2 / 4 + 2 * 4 / 5) / 3),  # one event of A joins B
        ([1, 1, 1, 1, 1, 1, 1, 1, 2, 3], 2 / 3),  # B is split
        ([1, 1, 1, 1, 1, 1, 1, 1, 1, 1], (8 * 16 / 18 + 2 * 4 / 12) / 10),  # B is swallowed
        ([0, 0, 1, 1, 1, 1, 1, 1, 0, 3], 2 / 3),  # unassigned events bring in no others
        ([1, 1, 1, 1, 1, 1, 1, 1, 0, 0], 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*found to be 0")
def test_limited_f_of_worked_examples(found, expected):
    truth = ["A"] * 8 + ["B"] * 2
    assert limited_f(truth, found, 0.2) == pytest.approx(expected)
    assert limited_f([*truth, "0", ""], [*found, 3, 1], 0.2) == pytest.approx(expected)
    assert limited_f(truth, found, 1) == pytest.approx(score_labels(truth, found).f)


@pytest.mark.parametrize(("limit", "message"), [(0.2, "the smallest is 0.25"), (5, "share"), (float("nan"), "share")])
def test_a_limit_that_means_nothing_is_an_error(limit, message):
    with pytest.raises(ValueError, match=message):
        limited_f([1, 1, 1, 2, 0, 0], [1, 1, 1, 2, 2, 2], limit)


def test_bootstrap_interval_has_the_binomial_quantiles():
    # A resample of these sums to Binomial(4, 1/4), whose distribution function is 0.32, 0.74, 0.949, 0.996, 1.
    assert bootstrap_interval([0, 0, 0, 1]) == (0, 0.75)
    assert bootstrap_interval([0, 0, 0, 1], level=0.8) == (0, 0.5)
    assert bootstrap_interval([0.5]) == (0.5, 0.5)


def test_bootstrap_interval_of_many_values_is_the_normal_one_and_follows_its_seed():
    values = [-1, 1] * 200
    assert bootstrap_interval(values) == pytest.approx((-1.96 / 20, 1.96 / 20), abs=0.006)
    first, again, other = (bootstrap_interval(range(50), resamples=100, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "arguments", [{"values": []}, {"values": [1, float("nan")]}, {"values": [[1]]}, {"level": 95}, {"resamples": 0}]
)
def test_bootstrap_interval_refuses_bad_input(arguments):
    with pytest.raises(ValueError, match="must"):
        bootstrap_interval(**{"values": [1, 2]} | arguments)
