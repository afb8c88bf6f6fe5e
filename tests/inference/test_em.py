import numpy as np
import pytest
from scipy import stats

import cytobayes as cb
from cytobayes.diagnostics import score_labels
from cytobayes.inference.numerics.normal_mixture import NormalMixture

MEANS = np.array([[0, 1000], [6, 1000], [3, 1060.0]])
COVARIANCES = np.array([np.diag([1, 100.0]), [[1, 5], [5, 100]], np.diag([0.5, 50])])
WEIGHTS = np.array([0.6, 0.3, 0.1])


def test_em_recovers_a_mixture_in_the_users_units():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 3000, p=WEIGHTS)
    events = MEANS[labels] + (np.linalg.cholesky(COVARIANCES)[labels] @ rng.normal(size=(3000, 2, 1)))[..., 0]
    mode = cb.posterior_mode(events, components=3, starts=4)
    assert score_labels(labels + 1, mode.labels).f > 0.98
    np.testing.assert_allclose(mode.weights[:3], WEIGHTS, atol=0.03)
    np.testing.assert_allclose((mode.means[:3] - MEANS) / [1, 10], 0, atol=0.2)
    assert np.mean(mode.predict(events) == mode.labels) > 0.999
    with pytest.raises(ValueError, match="constant"):
        cb.posterior_mode(np.ones((9, 2)))


def test_the_density_its_gradient_and_its_modes():
    mixture, points = NormalMixture(WEIGHTS, MEANS, COVARIANCES), np.random.default_rng(0).normal([3, 1020], 3, (20, 2))
    parts = zip(WEIGHTS, MEANS, COVARIANCES, strict=True)
    expected = sum(weight * stats.multivariate_normal(*moments).pdf(points) for weight, *moments in parts)
    np.testing.assert_allclose(mixture.log_density(points), np.log(expected))
    steps = [
        (mixture.log_density(points + step) - mixture.log_density(points - step)) / 2e-5 for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(mixture.slope(points)[0], np.transpose(steps), atol=1e-6)
    np.testing.assert_allclose(mixture.climb(MEANS + 0.5), MEANS, atol=0.01)
