import numpy as np
import pytest

from cytobayes.gating.options.loading import as_priors
from cytobayes.models import Priors


def resolve(priors, events=1000):
    return priors.resolve(np.array([10.0, 20.0]), np.array([3.0, 6.0]), events)


def test_defaults_follow_the_events_and_standardise_to_constants():
    base = resolve(Priors()).standardized(np.array([10.0, 20.0]), np.array([3.0, 6.0])).base
    np.testing.assert_allclose(base.mean, 0)
    np.testing.assert_allclose(base.scale, np.eye(2) / 3)
    assert (base.covariance_dof, base.scale_dof, base.dof) == (3, 3, None)


def test_toml_sets_every_prior(tmp_path):
    path = tmp_path / "priors.toml"
    path.write_text(
        "location_mean = [1, 2]\nlocation_variance = 5\nskew_mean = 0.5\nskew_variance = 6\ncovariance_dof = 7\n"
        "scale = [[2, 1], [1, 2]]\nscale_dof = 8\ndof_shape = 2\ndof_rate = 0.1\n"
        "concentration_shape = 3\nconcentration_rate = 4\n"
    )
    priors = as_priors(Priors, path)
    base, concentration = resolve(priors)[:2]
    assert base.mean.tolist() == [[1, 2], [0.5, 0.5]]
    assert (base.variance.tolist(), base.scale.tolist()) == ([5, 6], [[2, 1], [1, 2]])
    assert (base.covariance_dof, base.scale_dof, base.dof, concentration) == (7, 8, (2, 0.1), (3, 4))
    assert Priors.from_dict(priors.to_dict()) == priors


def test_expected_clusters_is_the_prior_mean_of_a_chinese_restaurant():
    shape, rate = resolve(Priors(expected_clusters=12), 500).concentration
    rng = np.random.default_rng(0)
    alpha = rng.gamma(shape, 1 / rate, (20_000, 1))
    assert (rng.random((20_000, 500)) < alpha / (alpha + np.arange(500))).sum(1).mean() == pytest.approx(12, abs=0.2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"expected_cluster": 3}, "use one of expected_clusters"),
        ({"skew_variance": -1}, "positive number"),
        ({"skew_variance": "big"}, "positive number"),
        ({"location_mean": [1, 2, 3]}, "one for each channel"),
        ({"location_mean": "left"}, "finite numbers"),
        ({"scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance_dof": 1}, "at least 2"),
        ({"dof_shape": 2}, "go together"),
        ({"concentration": 1, "expected_clusters": 4}, "only one"),
        ({"expected_clusters": 5000}, "between 1 and"),
        ({"fixed_scale": 1}, "true or false"),
    ],
)
def test_a_bad_prior_is_named(values, message):
    with pytest.raises(ValueError, match=message):
        resolve(Priors.from_dict(values))
