"""`gate` as a scikit-learn estimator."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from scipy.special import logsumexp
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..cytometry import InputError, Sample, read
from ..cytometry.names import name_channels
from ..diagnostics.posterior_predictive import draw_events
from ..inference.events.standardize import Scaling
from ..inference.families import FAMILIES, limits_for
from ..inference.predictive.responsibilities import Membership, memberships
from ..models.families import Components
from ..models.resolution import sharpened
from ..populations.mixture import spread_over_chains
from .gate import gate
from .options.models import MIXTURE, model_called
from .options.option import add_parameters, options_of
from .options.table import GateOptions

_PARAMETERS = {name: option for name, option in options_of(GateOptions).items() if option.in_estimator}
_NO_WEIGHT = -1e30


class _Middle:
    """Stands in for a random generator, so that a tied or piled value goes to the middle of its spread."""

    def random(self, size: int) -> np.ndarray:
        return np.full(size, 0.5)


class GatingMixture(DensityMixin, BaseEstimator):
    """A Dirichlet process mixture whose components are merged into populations, with scikit-learn's verbs.

    `X` is taken as given, with a row for each event. The parameters are those of `gate`, whose `seed` is
    `random_state` here. As in scikit-learn, labels count from 0: label k is population k + 1 of `result_`, and
    -1 is an event with a missing value or one below `min_probability`. No method but `sample` is random, and
    none depends on the other rows of `X`.

    Attributes:
        result_: The `Result` of `gate`.
        labels_: `predict` of the fitted events.
        weights_: The posterior mean of each population's frequency.
        n_populations_: How many were found.
        converged_: Whether the chains agree on every frequency.
    """

    model: Any
    min_probability: float

    def __init__(
        self,
        *,
        random_state: int | np.random.RandomState | None = GateOptions.seed,
        progress: bool = False,
        **options: Any,
    ) -> None:
        if unknown := set(options) - set(_PARAMETERS):
            raise TypeError(f"GatingMixture() got an unexpected keyword argument {min(unknown)!r}")
        self.random_state, self.progress = random_state, progress
        for name, option in _PARAMETERS.items():
            setattr(self, name, options.get(name, option.default))

    # scikit-learn finds an estimator's parameters in this signature.
    add_parameters(__init__, [option.parameter() for option in _PARAMETERS.values()])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the populations of one sample. `y` is ignored."""
        if model_called(self.model) is not MIXTURE:
            raise InputError(f"model is {self.model!r}; the estimator needs a density: {', '.join(FAMILIES)}")
        values, options = self._validated(X, reset=True), self.get_params(deep=False)
        seed = options.pop("random_state")
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        sample = _as_sample(values, getattr(self, "feature_names_in_", None))
        self.result_ = gate(sample, channels=sample.channels, seed=int(seed), **options)

        contents = self.result_._contents
        self._columns = [sample.channels.index(channel) for channel in contents.preprocessing.channels]
        self._left_out = _left_out(values, self._columns)
        fit = self._fit = contents.fits[0]
        self._components, log_weights, self._groups = spread_over_chains(
            (fit.draws.components, fit.draws.log_weights, fit.population)
        )
        self._sharpened = sharpened(self._components, fit.scaling.resolution)
        # A component of no population is all but empty; its weight goes to the others.
        log_weights = np.where(self._groups[:, None] > 0, log_weights.astype(float), _NO_WEIGHT)
        self._log_weights = log_weights - np.asarray(logsumexp(log_weights, -1, keepdims=True))
        self.weights_ = fit.frequency.mean((0, 1, 2))
        self.n_populations_ = len(self.weights_)
        self.converged_ = self.result_.convergence.converged
        self.labels_ = self.predict(X)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and label the same events."""
        return self.fit(X).labels_

    def predict(self, X: Any) -> np.ndarray:
        """Each event's most probable population, from 0."""
        probability = self.predict_proba(X)
        return np.where(probability.max(1) >= self.min_probability, probability.argmax(1), -1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each event's probability of each population, averaged over draws; NaN if it has a missing value."""
        values, finite = self._prepared(X)
        probability = np.full((len(finite), self.n_populations_), np.nan)
        if finite.any():
            parts = self._memberships(self._components, values, self._fit.scaling)
            shares = np.hstack([part.group[1 : self.n_populations_ + 1] for part in parts]).T.astype(float)
            probability[finite] = shares / shares.sum(1, keepdims=True)
        return probability

    def score_samples(self, X: Any) -> np.ndarray:
        """The log of the posterior predictive density, in the units of `X`; NaN for an event with a missing value.

        The fit's resolution is taken out of its covariances again, so this is a density of the events themselves.
        A constant or duplicated column has no part in it.
        """
        values, finite = self._prepared(X)
        scaling, log_density = self._fit.scaling, np.full(len(finite), np.nan)
        if finite.any():
            exact = scaling._replace(pile=np.zeros_like(scaling.pile), resolution=np.zeros_like(scaling.resolution))
            parts = self._memberships(self._sharpened, values, exact)
            by_draw = np.hstack([part.log_density for part in parts]).astype(float)
            log_density[finite] = logsumexp(by_draw, 0) - np.log(len(by_draw)) - np.log(scaling.spread).sum()
        return log_density

    def score(self, X: Any, y: Any = None) -> float:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The mean of `score_samples` over the events that have one."""
        return float(np.nanmean(self.score_samples(X)))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """New events from the density of `score_samples`, and their labels."""
        check_is_fitted(self, "labels_")
        if not isinstance(n_samples, numbers.Integral) or n_samples < 1:
            raise InputError(f"n_samples is {n_samples!r}; give a whole number from 1 up")
        rng, weights = check_random_state(self.random_state), np.exp(self._log_weights[:, 0])
        chosen = rng.choice(weights.size, n_samples, p=weights.ravel() / weights.sum())
        components = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]).astype(float), self._sharpened)
        events = np.empty((n_samples, len(self._columns) + len(self._left_out)))
        if type(family := self._fit.family) in FAMILIES.values():
            events[:, self._columns] = draw_events(rng, self._fit.scaling.to_user_units(components), chosen)
        else:
            law = family.distribution(jax.tree.map(lambda array: array[chosen], components))
            standard = np.asarray(law.sample(jax.random.key(rng.randint(2**31), impl="threefry2x32")))
            events[:, self._columns] = self._fit.scaling.center + self._fit.scaling.spread * standard
        for column, (slopes, intercept) in self._left_out.items():
            events[:, column] = events[:, self._columns] @ slopes + intercept
        return events, self._groups.ravel()[chosen].astype(int) - 1

    def _validated(self, X: Any, reset: bool) -> np.ndarray:
        options = {"dtype": [np.float64, np.float32], "ensure_all_finite": False, "accept_sparse": True}
        values: Any = validate_data(self, X, reset=reset, **options)
        return values if isinstance(values, np.ndarray) else values.toarray()

    def _prepared(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """The finite rows in the fitted columns, and which rows those are."""
        check_is_fitted(self, "weights_")
        values = self._validated(X, reset=False)[:, self._columns]
        finite = np.asarray(np.isfinite(values).all(1))
        return values[finite], finite

    def _memberships(self, components: Components, values: np.ndarray, scaling: Scaling) -> Iterator[Membership]:
        middle: Any = _Middle()
        standard, sample = scaling.apply(values, middle, np.float64), np.zeros(len(values), np.int32)
        draws = components, self._log_weights
        scoring = {"resolution": scaling.resolution, "limits": limits_for(self._fit.family, scaling)}
        return memberships(self._fit.kernel, *draws, standard, sample, self._groups, **scoring)


def _as_sample(values: np.ndarray, names: Any) -> Sample:
    """The names only name the populations: no column is left out for what it is called."""
    sample = read(values)
    if names is None:
        return sample
    _, markers = name_channels(sample.channels, list(names))
    preprocessing = dataclasses.replace(sample.preprocessing, markers=markers)
    return dataclasses.replace(sample, markers=markers, preprocessing=preprocessing)


def _left_out(values: np.ndarray, kept: list[int]) -> dict[int, tuple[np.ndarray, float]]:
    """Each column that `gate` left out, as a linear function of the kept ones: its weights and its intercept."""
    found = {}
    for column in sorted(set(range(values.shape[1])) - set(kept)):
        rows = values[np.isfinite(values[:, [*kept, column]]).all(1)].astype(np.float64)
        inputs, output = rows[:, kept], rows[:, column]
        is_twin = (inputs == output[:, None]).all(0)
        if len(np.unique(output)) < 2:
            found[column] = np.zeros(len(kept)), float(next(iter(output), np.nan))
        elif is_twin.any():
            found[column] = is_twin.astype(float), 0.0
        else:
            weights = np.linalg.lstsq(inputs - inputs.mean(0), output - output.mean(), rcond=None)[0]
            found[column] = weights, float(output.mean() - inputs.mean(0) @ weights)
    return found
