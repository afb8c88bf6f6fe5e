"""From a multimer fit to each event's subtype and code, averaged over draws, and to counts with intervals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.stats import beta

from ..inference.events.chunks import Chunk, chunk_size
from ..inference.families import GaussianKernel
from ..inference.initialization.thresholds import as_numbers
from ..inference.kernels.multimer import Nested, pair_log_weights
from ..inference.numerics.arrays import matmul
from .mixture import spread_over_chains
from .multimer import NestedFit

_LEAST_PAIRS, _LEAST_SUBTYPES = 128, 64  # sizes are padded to powers of two, so that few are compiled


class Decoded(NamedTuple):
    """For each event: its subtype, phenotype and multimer component, and code, all from 1, with 0 for no code.

    Attributes:
        colours: (n, p), the colours in which the event is taken to be bright.
        subtype_counts: (2, draws, samples, subtypes), the mean and variance of each count in each draw.
        code_counts: (2, draws, samples, codes), the same for the events of the parent population.
    """

    subtype: np.ndarray
    probability: np.ndarray
    phenotype_component: np.ndarray
    component: np.ndarray
    code: np.ndarray
    code_probability: np.ndarray
    colours: np.ndarray
    subtype_counts: np.ndarray
    code_counts: np.ndarray


class _Pairs(NamedTuple):
    """For each draw: both mixtures' tables, and each occupied pair's components, log weight and subtype."""

    tables: Nested
    components: Nested
    log_weight: Any
    subtype: Any


def subtype_codes(fit: NestedFit, codes: Bool[np.ndarray, "codes p"]) -> Bool[np.ndarray, "codes subtypes"]:
    """A subtype shows a code if its mode is bright in just those colours, and plainly dark in the others.

    Without that margin, dim dead cells would show whichever code their noise suggests.
    """
    is_clear = (fit.patterns | (fit.modes[:, fit.markers :] < fit.levels.plainly_dark)).all(1)
    return (as_numbers(codes)[:, None] == as_numbers(fit.patterns)) & is_clear


def _padded(count: int, least: int) -> int:
    return max(least, 1 << (count - 1).bit_length())


@jax.jit
def _tabulate(components: Nested) -> Nested:
    return Nested(*(jax.lax.map(GaussianKernel().tabulate, mixture) for mixture in components))


def _pairs(fit: NestedFit, dtype: Any) -> _Pairs:
    components = Nested(*(kept_subtype.components for kept_subtype in fit.draws))
    components, log_weights, subtype = spread_over_chains((components, pair_log_weights(fit.draws), fit.subtype))
    flat = subtype.reshape(len(subtype), -1)
    chosen = np.argsort(flat == 0, 1, kind="stable")[:, : _padded(int((flat > 0).sum(1).max()), _LEAST_PAIRS)]
    kept_subtype, log_weight = (
        np.take_along_axis(array.reshape(flat.shape), chosen, 1) for array in (subtype, log_weights)
    )
    return _Pairs(
        _tabulate(jax.tree.map(lambda array: array.astype(dtype), components)),
        Nested(*(index.astype(np.int32) for index in np.divmod(chosen, subtype.shape[2]))),
        np.where(kept_subtype > 0, log_weight, -np.inf).astype(dtype),
        np.maximum(kept_subtype - 1, 0).astype(np.int32),
    )


@jax.jit
def _classify(
    pairs: _Pairs,
    shows: Float[Array, "codes subtypes"],
    values: Nested,
    allowed: Bool[Array, "codes chunk"],
    valid: Bool[Array, "chunk"],
) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
    def moments(probability: Array) -> Array:
        return jnp.stack([probability.sum(1), (probability * (1 - probability)).sum(1)])

    def exponents(draw: _Pairs) -> Array:
        first, second = (
            GaussianKernel().marginal_density(tables, Chunk(None, part, None, None)).exponent[index]
            for tables, part, index in zip(draw.tables, values, draw.components, strict=True)
        )
        return first + second + draw.log_weight[:, None]

    def add(total: Array, draw: _Pairs) -> tuple[Array, tuple[Array, Array]]:
        exponent = exponents(draw)
        is_of_subtype = draw.subtype == jnp.arange(shows.shape[1])[:, None]
        mass = matmul(is_of_subtype.astype(exponent.dtype), jnp.exp(exponent - exponent.max(0)))
        probability = mass * (valid / mass.sum(0))
        return total + probability, (moments(probability), moments(matmul(shows, probability) * allowed))

    total, counts = lax.scan(add, jnp.zeros((shows.shape[1], len(valid)), shows.dtype), pairs)
    mean, reference = total / len(pairs.subtype), jax.tree.map(lambda array: array[0], pairs)
    of_code, best = matmul(shows, mean) * allowed, exponents(reference).argmax(0)
    components = (index[best] for index in reference.components)
    return (mean.argmax(0), mean.max(0), *components, of_code.argmax(0), of_code.max(0)), counts


def decode_events(
    fit: NestedFit,
    codes: Bool[np.ndarray, "codes p"],
    values: Float[np.ndarray, "n d"],
    sample: Int[np.ndarray, "n"],
    in_parent: Bool[np.ndarray, "n"],
) -> Decoded:
    """Label events. One gets a code if that is more probable than not, and none of its values plainly says otherwise.

    Args:
        fit: The posterior.
        codes: The colours in which each specificity is bright.
        values: Standardised events, with the phenotype markers first.
        sample: Each event's sample, from 0 and in order.
        in_parent: Which events may get a code.

    Returns:
        Each event's labels, and each sample's counts.
    """
    dtype, count, colours = jnp.result_type(float), len(fit.modes), values[:, fit.markers :]
    shows = np.pad(subtype_codes(fit, codes), ((0, 0), (0, _padded(count, _LEAST_SUBTYPES) - count))).astype(dtype)
    pairs, parts, by_sample = jax.device_put(_pairs(fit, dtype)), [], []
    batch = chunk_size()
    dark, bright = colours < fit.levels.plainly_dark, colours > fit.levels.plainly_bright
    for members in np.split(np.arange(len(values)), np.flatnonzero(np.diff(sample)) + 1):
        sums = []
        for first in range(0, len(members), batch):
            size = min(batch, len(members) - first)
            rows = members[first + np.arange(batch) % size]
            allowed = ~((codes @ dark[rows].T) | (~codes @ bright[rows].T)) & in_parent[rows]
            chunk = Nested(*np.split(np.ascontiguousarray(values[rows].T, dtype), [fit.markers]))
            per_event, counts = jax.device_get(_classify(pairs, shows, chunk, allowed, np.arange(batch) < size))
            parts.append([array[:size] for array in per_event])
            sums.append(counts)
        by_sample.append([np.sum(chunks, 0, dtype=float) for chunks in zip(*sums, strict=True)])
    subtype, probability, phenotype, component, code, code_probability = map(np.concatenate, zip(*parts, strict=True))
    subtype_counts, code_counts = (np.transpose(moments, (2, 1, 0, 3)) for moments in zip(*by_sample, strict=True))
    is_named, pattern = code_probability > 0.5, fit.patterns[subtype]
    # A dead cell stays one though it is dim in some colour. Otherwise, plain values overrule the subtype.
    is_uncoded = pattern.any(1) & ~np.isin(as_numbers(pattern), as_numbers(codes))
    pattern = np.where(is_uncoded[:, None], pattern, (pattern | bright) & ~dark)
    return Decoded(
        subtype=subtype.astype(np.int32) + 1,
        probability=np.minimum(probability, 1),
        phenotype_component=phenotype.astype(np.int32) + 1,
        component=component.astype(np.int32) + 1,
        code=np.where(is_named, code + 1, 0).astype(np.int32),
        code_probability=np.minimum(code_probability, 1),
        colours=np.where(is_named[:, None], codes[code], pattern),
        subtype_counts=subtype_counts[..., :count],
        code_counts=code_counts,
    )


def count_interval(counts: Float[np.ndarray, "2 draws samples m"], totals: np.ndarray) -> np.ndarray:
    """95% intervals for the true shares: Jeffreys' interval, widened by the doubt about membership.

    Args:
        counts: The mean and the variance of each count, in each draw.
        totals: (samples,), the events of which they are shares.

    Returns:
        (2, samples, m), the lower and the upper ends.
    """
    mean, totals = counts[0].mean(0), totals[:, None]
    rest = np.maximum(totals - mean, 0)
    sampling = (mean + 0.5) * (rest + 0.5) / (totals + 1)
    inflation = 1 + (counts[0].var(0) + np.maximum(counts[1].mean(0), 0)) / sampling
    return np.asarray(beta.ppf([[[0.025]], [[0.975]]], mean / inflation + 0.5, rest / inflation + 0.5))
