"""Tests of a user's `Family` or `Weights`: its conditionals, Geweke's test, and simulation-based calibration."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...models.families import Gaussian
from ...models.priors import ModelPrior, Priors
from ..families import CustomKernel, GaussianKernel, gibbs_kernel_for
from ..families.base import require
from ..interfaces import DependentWeights, Family, Weights, censors, name_of
from ..kernels import split_merge
from ..kernels.blocked_gibbs import Mixture, State
from ..kernels.imputation import ImputingMixture, on_imputed
from ..runtime import one_blas_thread, use_compilation_cache
from ..weights import weights_kernel_for
from ..weights.custom import CustomWeights
from ..weights.dirichlet_process import DirichletProcess
from .conditionals import dependent_gaps, family_gaps, weights_gaps
from .geweke import draw_starts, geweke, part_statistics
from .interface import validate
from .joints import Joint, censored_joint, part_joint

TESTS = ("conditionals", "sweep", "split-merge")
_MOST_GAP = 1e-5  # the relative error allowed in a conditional's log density
_MOST_SCORE = 4.0  # a correct part passes a hundred such z-scores in more than 99 runs of 100
_POINTS, _COMPONENTS, _STEPS, _RANKED_DRAWS = 8, 4, 6, 19
_ONE_SAMPLE, _STUDY = (0,) * 6, (0, 1, 0, 0, 2, 1, 0, 0)  # the sample of each simulated event
_COVARIATES = ((0.0, -1.2), (1.0, 0.3), (1.0, 0.9))  # of the study's samples


class Finding(NamedTuple):
    """One quantity of one test. It passes if its value is smaller in size than the limit."""

    test: str
    quantity: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        """Whether the value is within the limit. A NaN is not."""
        return bool(abs(self.value) < self.limit)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What the checks found. Print it.

    Attributes:
        part: The part's name.
        findings: Each `test` and `quantity`, with its `value` and `limit`.
        notes: What was not tested, and why.
        ranks: After `calibrate`, each quantity's ranks, from 0 to 19.
    """

    part: str
    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()
    ranks: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def failures(self) -> list[Finding]:
        """The findings beyond their limit."""
        return [finding for finding in self.findings if not finding.passed]

    @property
    def passed(self) -> bool:
        """Whether something was tested, and nothing failed."""
        return bool(self.findings) and not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"{self.part}: {'passed' if self.passed else 'FAILED' if self.findings else 'nothing was tested'}"]
        for test in dict.fromkeys(finding.test for finding in self.findings):
            of_test = [finding for finding in self.findings if finding.test == test]
            of_test.sort(key=lambda finding: -np.nan_to_num(abs(finding.value), nan=np.inf))
            failed = [finding for finding in of_test if not finding.passed]
            listed = ", ".join(f"{finding.quantity} ({finding.value:.2g})" for finding in failed[:5] or of_test[:1])
            verdict = (
                f"FAILED in {len(failed)} of {len(of_test)}:" if failed else f"passed all {len(of_test)}; the worst is"
            )
            lines.append(f"  {test}: {verdict} {listed}; the limit is {of_test[0].limit:g}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def _prepared(part: Any, channels: int, diagonal: bool, priors: Priors | None) -> tuple[Any, ModelPrior]:
    """A valid part, and priors that are proper, narrow, and nowhere symmetric, so that no fault cancels."""
    part = part() if isinstance(part, type) else copy.copy(part)
    if not isinstance(part, Family | Weights):
        raise TypeError(f"{type(part).__name__} is derived from neither Family nor Weights; give a part that is")
    if diagonal and isinstance(part, Family):
        object.__setattr__(part, "diagonal", True)
    priors = priors or Priors(
        location_mean=np.linspace(0.3, -0.2, channels),
        skew_mean=np.linspace(0.5, 0, channels),
        location_variance=2,
        skew_variance=1.5,
        covariance_dof=channels + 3,
        scale=np.diag(np.linspace(1.5, 0.5, channels)) + 0.5,
        scale_dof=channels + 4,
        concentration_shape=4,
        concentration_rate=3,
        sample_concentration_shape=4,
    )
    prior = priors.resolve(np.zeros(channels), np.ones(channels), 100)
    if isinstance(part, DependentWeights):
        prior = prior._replace(covariates=np.array(_COVARIATES))
    validate(part, prior)
    use_compilation_cache()
    return part, jax.tree.map(lambda value: jnp.asarray(value, float), prior)


def _model(part: Any, prior: ModelPrior, sample: Sequence[int]) -> tuple[Mixture, Joint]:
    """The sampler and the exact simulator of a mixture that has this part, and is otherwise built in."""
    if isinstance(part, Family):
        parts = gibbs_kernel_for(part), DirichletProcess()
        joint = part_joint(prior, part, None, _COMPONENTS, np.array(sample))
        if not censors(part):
            return Mixture(*parts), joint
        # Under the tests' own priors, about half of the values lie beyond these limits.
        limits = prior.base.mean[0] + jnp.array([[-1.2], [0.5]]) * jnp.sqrt(jnp.diagonal(prior.base.scale))
        return ImputingMixture(*parts), censored_joint(joint, limits)
    mixture = Mixture(GaussianKernel(), weights_kernel_for(part, max(sample) + 1))
    return mixture, part_joint(prior, Gaussian(), part, _COMPONENTS, np.array(sample))


def _designs(part: Any) -> list[Sequence[int]]:
    """The sample of each simulated event, in each model that the part is tested in."""
    if isinstance(part, DependentWeights):
        return [_STUDY]
    return [_ONE_SAMPLE, _STUDY] if isinstance(part, Weights) else [_ONE_SAMPLE]


def _require_counts(**counts: tuple[Any, int]) -> None:
    """Check arguments that are given as name=(value, least value allowed)."""
    for name, (value, least) in counts.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} is {value!r}; give a whole number of at least {least}")


@one_blas_thread()
def check_part(
    part: Any,
    *,
    tests: Sequence[str] | str = TESTS,
    channels: int = 2,
    diagonal: bool = False,
    priors: Priors | None = None,
    chains: int = 10_000,
    seed: int = 0,
) -> Report:
    """Test the Gibbs steps of a `Family` or a `Weights` against its own declaration, in float64.

    Args:
        part: The part, or its class.
        tests: "conditionals" compares each step's density with the declared joint, and names the method at fault.
            "sweep" and "split-merge" are Geweke's test of those kernels: short chains that start from exact draws
            of the joint must not drift. Weights are tested for one sample and for a joint fit.
        channels: How many channels the simulated events have.
        diagonal: Test a family with diagonal covariances.
        priors: Other priors than the tests' own. Vague ones make the tests blunt.
        chains: How many chains Geweke's test runs. More find smaller faults.
        seed: Another seed gives an independent test.

    Returns:
        The report, which is true if every test passed.

    Raises:
        ValueError: If the part breaks the protocol.
    """
    tests = [tests] if isinstance(tests, str) else list(tests)
    if not tests or set(tests) - set(TESTS):
        raise ValueError(f"tests is {tests!r}; choose some of {', '.join(TESTS)}")
    _require_counts(channels=(channels, 1), chains=(chains, 100))
    findings, notes = [], []
    with jax.enable_x64(True):
        (part, prior), key = _prepared(part, channels, diagonal, priors), jax.random.key(seed, impl="threefry2x32")
        if "conditionals" in tests:
            kernel: Any = require(gibbs_kernel_for(part), CustomKernel) if isinstance(part, Family) else None
            of_weights = dependent_gaps if isinstance(part, DependentWeights) else weights_gaps
            gaps = functools.partial(*(family_gaps, kernel, prior.base) if kernel else (of_weights, part, prior))
            found = jax.device_get(jax.jit(lambda keys: lax.map(gaps, keys))(jax.random.split(key, _POINTS)))
            findings += [Finding("conditionals", name, float(np.max(gap)), _MOST_GAP) for name, gap in found.items()]
        for sample in _designs(part):
            mixture, joint = _model(part, prior, sample)
            move = split_merge.build_kernel(mixture, launch_sweeps=2)
            kernels = {"sweep": mixture.build_kernel(), "split-merge": on_imputed(move) if censors(part) else move}
            starts = None
            for test in (name for name in kernels if name in tests):
                title = "Geweke's test of the " + ("sweep" if test == "sweep" else "split-merge move")
                if any(sample):
                    title += " of a joint fit"
                if test == "split-merge" and mixture.build_move() is None:
                    needed = cast(CustomWeights, mixture.weights).split_merge_needs
                    cause = "with covariates" if isinstance(part, DependentWeights) else f"without {needed}"
                    notes.append(f"{title}: skipped, as there is no such move {cause}")
                    continue
                starts = starts or draw_starts(key, joint, chains)
                scores = geweke(starts, kernels[test], prior, steps=_STEPS, statistics=part_statistics)
                findings += [Finding(title, name, score, _MOST_SCORE) for name, score in scores.items()]
    return Report(name_of(part), tuple(findings), tuple(notes))


@one_blas_thread()
def calibrate(
    part: Any,
    *,
    replicates: int = 500,
    events: int = 12,
    thin: int = 10,
    channels: int = 2,
    diagonal: bool = False,
    priors: Priors | None = None,
    seed: int = 0,
) -> Report:
    """Simulation-based calibration (Talts et al. 2018) of the sweep of a `Family` or a `Weights`.

    Each replicate draws parameters and events from the declaration, and runs a chain from another draw of the
    prior. The rank of the true value among 19 draws must then be uniform, for each quantity that does not depend
    on how components are numbered. The mean and the spread of the ranks are tested. Unlike Geweke's test, this
    also fails for a valid sampler that does not mix; a larger `thin` tells the two apart.

    Args:
        part: The part, or its class.
        replicates: How many data sets are simulated and fitted.
        events: The size of each.
        thin: Sweeps for each draw. Ten times as many are discarded first.
        channels: How many channels the simulated events have.
        diagonal: Test a family with diagonal covariances.
        priors: Other priors than the test's own.
        seed: Another seed gives an independent test.

    Returns:
        The report, with each quantity's (replicates,) ranks in `ranks`.

    Raises:
        ValueError: If the part breaks the protocol.
    """
    _require_counts(channels=(channels, 1), replicates=(replicates, 50), events=(events, 2), thin=(thin, 1))
    with jax.enable_x64(True):
        part, prior = _prepared(part, channels, diagonal, priors)
        mixture, joint = _model(part, prior, np.resize(_designs(part)[0], events).tolist())

        def replicate(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            start_key, chain_key = jax.random.split(key)
            states, simulated = jax.vmap(joint)(jax.random.split(start_key))
            truth, observed = jax.tree.map(lambda array: array[0], (states, simulated))

            def draw(state: State, key: Array) -> tuple[State, dict[str, Array]]:
                def sweep(number: Array, state: State) -> State:
                    return mixture.build_kernel()(jax.random.fold_in(key, number), state, prior, observed)[0]

                state = lax.fori_loop(0, thin, sweep, state)
                return state, part_statistics(state, observed)

            start = jax.tree.map(lambda array: array[1], states)
            if censors(part):
                start = start._replace(latent=observed.values)
            true_values = part_statistics(truth, observed)
            return true_values, lax.scan(draw, start, jax.random.split(chain_key, 10 + _RANKED_DRAWS))[1]

        keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), (-(-replicates // 50), 50))
        truths, draws = jax.device_get(jax.jit(lambda keys: lax.map(jax.vmap(replicate), keys))(keys))
    rng, findings, ranks = np.random.default_rng(seed), [], {}
    for name, values in draws.items():
        truth = truths[name].reshape(-1, 1)[:replicates]
        values = values[..., -_RANKED_DRAWS:].reshape(-1, _RANKED_DRAWS)[:replicates]
        ranks[name] = (values < truth).sum(1) + rng.integers((values == truth).sum(1) + 1)
        offset, uniform = ranks[name] - _RANKED_DRAWS / 2, np.arange(_RANKED_DRAWS + 1) - _RANKED_DRAWS / 2
        for power, moment in ((1, "mean"), (2, "spread")):
            score = ((offset**power).mean() - (uniform**power).mean()) / (uniform**power).std() * replicates**0.5
            is_finite = np.isfinite(values).all() and np.isfinite(truth).all()
            findings.append(Finding(f"{moment} of the ranks", name, float(score) if is_finite else np.nan, _MOST_SCORE))
    return Report(name_of(part), tuple(findings), ranks=ranks)
