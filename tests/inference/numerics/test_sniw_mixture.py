import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from cytobayes.inference.numerics.sniw_mixture import fit_gamma, fit_sniw_mixture

every_form = pytest.mark.parametrize(("size", "diagonal"), [(1, False), (2, False), (1, True), (2, True)])
either_estimate = pytest.mark.parametrize("estimate", ["ml", "map"])


def law(random, size, dimension, dof, diagonal, apart=2.0):
    """Mean, precision, dof and scale, as in the posterior of a component of about `dof` events."""
    shape = 0.05 * (np.eye(dimension) + (0 if diagonal else 0.5))
    precision = dof * np.array([[1, 0.6], [0.6, 0.8]])[:size, :size]
    return apart * random.normal(size=(size, dimension)), precision, dof, dof * shape


def draw(random, count, mean, precision, dof, scale, diagonal):
    dimension = len(scale)
    if diagonal:
        variances = stats.invgamma((dof - dimension + 1) / 2, scale=np.diag(scale) / 2).rvs((count, dimension), random)
        covariance = variances[:, None] * np.eye(dimension)
    else:
        covariance = stats.invwishart(dof, scale).rvs(count, random).reshape(count, dimension, dimension)
    noise = np.linalg.cholesky(np.linalg.inv(precision)) @ random.normal(size=(count, *mean.shape))
    return mean + noise @ np.linalg.cholesky(covariance).swapaxes(1, 2), covariance


def points(random, laws, counts, diagonal):
    drawn = [draw(random, count, *own, diagonal) for own, count in zip(laws, counts, strict=True)]
    return *map(np.concatenate, zip(*drawn, strict=True)), np.repeat(range(len(counts)), counts)


def overlapping(size, diagonal, count=20):
    random = np.random.default_rng(0)
    return points(random, [law(random, size, 2, dof, diagonal, 0.04) for dof in (6, 14)], [count, count], diagonal)


def log_joint(fit, coefficients, covariance, diagonal):
    rows, dimension = [], covariance.shape[-1]
    for weight, mean, precision, dof, scale in zip(*fit[:5], strict=True):
        if diagonal:
            variances = np.diagonal(covariance, axis1=1, axis2=2)
            wishart = stats.invgamma.logpdf(variances, (dof - dimension + 1) / 2, scale=np.diag(scale) / 2).sum(1)
        else:
            wishart = stats.invwishart.logpdf(covariance.transpose(1, 2, 0), dof, scale)
        pairs = zip(coefficients, covariance, strict=True)
        normal = [stats.matrix_normal.logpdf(own, mean, np.linalg.inv(precision), noise) for own, noise in pairs]
        rows.append(np.log(weight) + wishart + normal)
    return np.array(rows)


def objective(fit, coefficients, covariance, diagonal, estimate):
    total = logsumexp(log_joint(fit, coefficients, covariance, diagonal), axis=0).sum()
    if estimate == "ml":
        return total
    _, size, d = coefficients.shape
    prior = stats.invwishart(2 * d, 0.1 * (d + size + 1) * np.eye(size))
    tail = d * np.log(fit.dof - d + 1) if diagonal else d * (d + 1) / 2 * np.log(fit.dof)
    return total + sum(prior.logpdf(own) for own in fit.precision) - tail.sum()


def assert_proper(fit):
    assert all(np.isfinite(field).all() for field in fit)
    assert fit.weights.sum() == pytest.approx(1)
    assert set(fit.part) == set(range(len(fit.weights)))
    assert (fit.dof >= fit.scale.shape[-1] + 1).all()
    assert (np.linalg.eigvalsh(fit.precision) > 0).all()
    assert (np.linalg.eigvalsh(fit.scale) > 0).all()


@pytest.mark.parametrize("shape", [0.05, 3, 5000])
def test_the_gamma_fit_is_scipys(shape):
    draws = stats.gamma(shape, scale=0.2).rvs(400, 0)
    expected, _, scale = stats.gamma.fit(draws, floc=0)
    assert fit_gamma(draws) == pytest.approx((expected, 1 / scale), rel=1e-6)


def test_the_gamma_fit_of_degenerate_draws():
    assert fit_gamma([0.1] * 7) == pytest.approx((1e6, 1e7))
    assert fit_gamma([2]) == (1e6, 5e5)
    assert 0 < fit_gamma([0, 1, 2])[0] < 1
    with pytest.raises(ValueError, match="positive"):
        fit_gamma([1, -1])


@every_form
@either_estimate
def test_known_laws_are_recovered_from_vague_to_sharp(size, diagonal, estimate):
    random = np.random.default_rng(0)
    laws = [law(random, size, 6, dof, diagonal) for dof in (7, 60, 1e4, 1e6)]
    coefficients, covariance, truth = points(random, laws, [500, 400, 600, 500], diagonal)
    start = np.where(random.random(len(truth)) < 0.05, random.integers(4, size=len(truth)), truth)
    fit = fit_sniw_mixture(coefficients, covariance, start, diagonal=diagonal, estimate=estimate)
    mean, precision, dof, scale = map(np.array, zip(*laws, strict=True))
    assert (fit.part == truth).mean() > 0.999
    np.testing.assert_allclose(fit.weights, [0.25, 0.2, 0.3, 0.25], atol=0.002)
    np.testing.assert_allclose((fit.mean - mean) * np.sqrt(dof)[:, None, None], 0, atol=0.15)
    np.testing.assert_allclose(fit.precision, precision, rtol=0.15)
    np.testing.assert_allclose(fit.dof, dof, rtol=0.12)
    np.testing.assert_allclose(fit.scale, scale, rtol=0.25)


@every_form
def test_the_likelihood_and_the_parts_are_scipys(size, diagonal):
    coefficients, covariance, start = overlapping(size, diagonal)
    weights = np.linspace(0, 3, len(start))
    fit = fit_sniw_mixture(coefficients, covariance, start, diagonal=diagonal, estimate="ml", weights=weights)
    expected = log_joint(fit, coefficients, covariance, diagonal)
    assert fit.log_objective[-1] == pytest.approx(logsumexp(expected, axis=0) @ weights, abs=1e-3)
    np.testing.assert_array_equal(fit.part, expected.argmax(0))


@pytest.mark.parametrize(("size", "diagonal"), [(2, False), (1, True)])
@either_estimate
def test_the_estimate_is_a_stationary_point(size, diagonal, estimate):
    coefficients, covariance, start = overlapping(size, diagonal, 40)
    options = {"diagonal": diagonal, "estimate": estimate, "tolerance": 1e-12, "max_iterations": 1000}
    fit, random = fit_sniw_mixture(coefficients, covariance, start, **options), np.random.default_rng(1)
    assert len(fit.weights) == 2
    for name in ("weights", "mean", "precision", "dof", "scale"):
        value = getattr(fit, name)
        step = 1e-5 * value * random.normal(size=value.shape)
        if name in ("precision", "scale"):
            step += step.swapaxes(1, 2)
        elif name == "weights":
            step -= step.mean()
        up, down = (
            objective(fit._replace(**{name: value + sign * step}), coefficients, covariance, diagonal, estimate)
            for sign in (1, -1)
        )
        assert abs(up - down) / 2e-5 < 2e-3, name


@every_form
@either_estimate
def test_the_objective_never_falls(size, diagonal, estimate):
    coefficients, covariance, start = overlapping(size, diagonal, 200)
    weights = np.random.default_rng(0).uniform(0.5, 2, len(start))
    options = {"diagonal": diagonal, "estimate": estimate, "tolerance": -np.inf, "max_iterations": 40}
    fit = fit_sniw_mixture(coefficients, covariance, np.arange(len(start)) // 150, weights=weights, **options)
    assert len(fit.log_objective) == 40
    assert np.diff(fit.log_objective).min() > -1e-8
    assert fit.log_objective[-1] > fit.log_objective[0] + 1


def test_a_weight_counts_as_repeated_points():
    data = overlapping(2, False)
    weights = np.arange(40) % 3
    weighted = fit_sniw_mixture(*data, estimate="ml", weights=weights)
    repeated = fit_sniw_mixture(*(own.repeat(weights, axis=0) for own in data), estimate="ml")
    for left, right in zip(weighted[:6], repeated[:6], strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-6)


def test_light_points_give_a_small_weight_but_the_same_law():
    random = np.random.default_rng(0)
    data = points(random, [law(random, 2, 3, 1000, False) for _ in range(2)], [50, 50], False)
    even, uneven = fit_sniw_mixture(*data), fit_sniw_mixture(*data, weights=np.repeat([1e-2, 1e-6], 50))
    assert uneven.weights[1] / uneven.weights[0] == pytest.approx(1e-4)
    for left, right in zip(even[1:5], uneven[1:5], strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-6)


@every_form
@either_estimate
@pytest.mark.parametrize("dimension", [1, 30])
def test_degenerate_parts_get_proper_laws(size, diagonal, estimate, dimension):
    random = np.random.default_rng(0)
    laws = [law(random, size, dimension, 1000, diagonal, 5) for _ in range(4)]
    coefficients, covariance, start = points(random, laws, [1, 2, 20, 20], diagonal)
    coefficients[3:23], covariance[3:23] = coefficients[3], 1e-6 * covariance[3]
    assert_proper(fit_sniw_mixture(coefficients, covariance, 3 * start, diagonal=diagonal, estimate=estimate))
    lone = fit_sniw_mixture(coefficients[:1], covariance[:1], [0], diagonal=diagonal, estimate=estimate)
    assert_proper(lone)
    assert lone.dof[0] == pytest.approx(dimension + 1 if estimate == "map" else 1e7)
    np.testing.assert_allclose(np.linalg.eigvalsh(lone.precision), 0.1 if estimate == "map" else 1e8, rtol=1e-6)


def test_parts_that_end_up_empty_are_dropped():
    random = np.random.default_rng(0)
    coefficients, covariance, start = points(random, [law(random, 2, 4, 500, False)], [200], False)
    start[0] = 1
    assert fit_sniw_mixture(coefficients, covariance, start).weights.tolist() == [1]
    same = fit_sniw_mixture(coefficients[[0] * 5], covariance[[0] * 5], [0, 0, 0, 1, 1], estimate="ml")
    assert same.weights.tolist() == [1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"coefficients": np.zeros((2, 1))}, "shape"),
        ({"coefficients": np.full((2, 1, 1), np.nan)}, "finite"),
        ({"covariance": -np.ones((2, 1, 1))}, "positive definite"),
        ({"start": [0]}, "each of the 2 points"),
        ({"start": [0, -1]}, "from 0"),
        ({"weights": [0, 0]}, "not all 0"),
        ({"estimate": "mle"}, "'map' or 'ml'"),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"coefficients": np.zeros((2, 1, 1)), "covariance": np.ones((2, 1, 1)), "start": [0, 0]}
    with pytest.raises(ValueError, match=message):
        fit_sniw_mixture(**arguments | change)
