"""Learn a batch's shift, by matching its events to the anchor's within groups.

Matching whole histograms would also equalise the frequencies, which are the result. So each event of the batch joins
one of the anchor's groups, under weights of the batch's own, and only the quantiles within a group are matched. The two
steps alternate. Most real drift is one curve for a whole channel, so a group moves on its own only in a channel where
the marginal likelihood asks for it.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from ..tiling.units import held_near
from .anchor import LANDMARKS, Anchor, piles_of
from .groups import LEVELS, Quantiles, assign, quantiles_within, shares_of
from .shift import BatchShift

FEWEST_EVENTS = 100  # to learn from, in a batch
_OFFSET_ROUNDS, _ROUNDS = 8, 20
_CLEAR_GAIN = 0.1  # in the share of the events that is explained, for a start away from where they are
_KNOTS, _LEAST_RANGE, _MOST_SLOPE = 7, 0.1, 4.0
# The prior standard deviations of a curve, in common units: its offset, its gain, and each bend.
_OFFSET, _GAIN, _BEND = 2.0, 0.3, 0.15
_MOVE_COST = 3.0  # in log likelihood, for a channel to have any moves
# These are in standard deviations of a channel within a group.
_MOVES = np.array([0.0, 0.3, 1.0, 3.0])  # the choices for the prior of a group's own move
_REACH, _BLEND = 3.0, 1.5  # over which groups move alike, and over which their moves are blended


def _start(events: np.ndarray, anchor: Anchor) -> np.ndarray:
    """The events at the offset that EM finds from none; or from the gap at a landmark, if that is clearly better."""
    groups, found = anchor.groups, []
    gaps = (anchor.landmarks - np.quantile(events, LANDMARKS, axis=0))[1:-1]
    for offset in (0 * gaps[0], *gaps):
        for _ in range(_OFFSET_ROUNDS):
            squares = groups.squares(events + offset)
            shares = shares_of(groups.log_odds(squares)) / (1 + squares / events.shape[1]) ** 2  # heavy tails
            precisions = shares @ (1 / groups.variances)
            offset = (shares @ (groups.means / groups.variances) - precisions * events).sum(0) / precisions.sum(0)
        is_explained = groups.squares(events + offset).min(1) < (np.sqrt(events.shape[1]) + 1) ** 2
        found.append((is_explained.mean() - _CLEAR_GAIN * bool(found), offset))
    return events + max(found, key=lambda pair: pair[0])[1]


def _curve_basis(knots: Float[np.ndarray, "d J"]) -> Float[np.ndarray, "d J J"]:
    """Curves at the knots, whose sum with standard normal weights is a draw from the prior."""
    centred = knots - knots.mean(1, keepdims=True)
    bends = np.abs(knots[:, :, None] - knots[:, None, 1:-1]) / 2
    return np.dstack([np.full_like(knots, _OFFSET), _GAIN * centred, _BEND * (bends - bends.mean(1, keepdims=True))])


def _regress(
    curve_columns: Float[np.ndarray, "d points J"],
    move_columns: Float[np.ndarray, "points K"],
    gaps: Float[np.ndarray, "d points"],
    weights: Float[np.ndarray, "d points"],
) -> tuple[Float[np.ndarray, "d J"], Float[np.ndarray, "d K"]]:
    """Each channel's posterior mean coefficients of both kinds, under the likeliest of `_MOVES`."""
    columns = np.dstack([curve_columns, np.broadcast_to(move_columns, (len(gaps), *move_columns.shape))])
    weighted = (columns * weights[..., None]).swapaxes(1, 2)
    scales = np.where(np.arange(columns.shape[-1]) < _KNOTS, 1, _MOVES[:, None])[:, None]  # (choices, 1, columns)
    precision = scales[..., None] * (weighted @ columns) * scales[..., None, :] + np.eye(columns.shape[-1])
    pull = scales * (weighted @ gaps[..., None])[..., 0]
    mean = np.linalg.solve(precision, pull[..., None])[..., 0]
    evidence = ((mean * pull).sum(-1) - np.linalg.slogdet(precision)[1]) / 2 - _MOVE_COST * (_MOVES > 0)[:, None]
    best = (scales * mean)[evidence.argmax(0), np.arange(len(gaps))]
    return best[:, :_KNOTS], best[:, _KNOTS:]


def _fit(found: Quantiles, piles: Float[np.ndarray, "2 d"], anchor: Anchor) -> BatchShift:
    """The shift that best takes a batch's quantiles to the anchor's, all in the anchor's units."""
    groups, target, (low, *_, high) = anchor.groups, anchor.quantiles, anchor.landmarks
    knots = np.linspace(low, np.maximum(high, low + _LEAST_RANGE), _KNOTS, axis=1)
    is_piled = (found.values[..., None, :] == piles).any(-2)
    points, gaps, weights = (
        part.reshape(-1, len(knots)).T
        for part in (target.values, target.values - found.values, ~is_piled / (found.noise + target.noise)[:, None])
    )
    step = knots[:, 1:2] - knots[:, :1]
    position = np.clip((points - knots[:, :1]) / step, 0, _KNOTS - 1)
    hats, basis = np.maximum(1 - np.abs(position[..., None] - np.arange(_KNOTS)), 0), _curve_basis(knots)
    spread = np.sqrt(groups.weights @ groups.variances.mean(1))
    alike = np.exp(-cdist(groups.means, groups.means, "sqeuclidean") / (2 * (_REACH * spread) ** 2))
    root = spread * np.linalg.cholesky(alike + 1e-6 * np.eye(len(alike)))
    of_curves, of_moves = _regress(hats @ basis, root.repeat(len(LEVELS), 0), gaps, weights)

    sources = knots - (basis @ of_curves[..., None])[..., 0]
    sources = np.maximum.accumulate(sources - knots / _MOST_SLOPE, 1) + knots / _MOST_SLOPE
    limits = (anchor.limits - anchor.centre) / anchor.units
    moves, widths = root @ of_moves.T, np.full(len(knots), _BLEND * spread)
    return BatchShift(sources, knots - sources, groups.means - moves, moves, widths, piles, limits)


def learn_shift(measured: Float[np.ndarray, "n d"], anchor: Anchor, rng: np.random.Generator) -> BatchShift:
    """Find the shift that takes a batch to the anchor. The two need not hold their populations in the same shares.

    Args:
        measured: At least `FEWEST_EVENTS` finite events of the batch, in the user's units.
        anchor: The batch to match.
        rng: Draws the events' groups.

    Returns:
        The shift.
    """
    events, uniform = held_near((measured - anchor.centre) / anchor.units), rng.random(len(measured))
    piles = np.where(np.isnan(anchor.limits), np.nan, piles_of(measured))

    def matched(members: np.ndarray) -> BatchShift:
        return _fit(quantiles_within(events, members, anchor.groups), (piles - anchor.centre) / anchor.units, anchor)

    members, groups = assign(_start(events, anchor), anchor.groups, uniform)
    for _ in range(_ROUNDS):
        members, groups = assign(matched(members).apply(events), groups, uniform)
    return matched(members).in_units(anchor.centre, anchor.units)._replace(piles=piles, limits=anchor.limits)


def farthest_move(shift: BatchShift) -> float:
    """Return how far any group moves on its own in any channel, in the standard deviations within a group."""
    return _BLEND * float(np.abs(shift.moves / shift.widths).max())
