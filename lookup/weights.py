"""Weights that combine rows into a point that lies among or near them.

`offsets` has one line for each row: its inputs less the wanted inputs, in scaled units. Weights
sum to one and cancel the offsets. Whatever is linear in the inputs, as the balance of power
nearly is, then holds for the combination as it does for each row.
"""

import numpy as np
from scipy.optimize import nnls

from gridhelm.models.arrays import Floats

_MOST_RESIDUAL = 2e-3  # about the noise of a meter; an input that never varied leaves that much
_MOST_LEVERAGE = 8.0  # the sum of the weights' sizes, by which they amplify the rows' errors
_STIFFNESS = 1e4  # of reproducing the inputs, against the costs
_NO_WEIGHT = 1e-7
_RIDGE = 1e-9
_PULL = 1.0  # towards near rows, against coming nearer to the point with far ones


def cheapest_weights(offsets: Floats, costs: Floats) -> Floats | None:
    """Weights of no negative sign with the least weighted cost, if the rows surround the point.

    The dispatch problem is nearly convex, so such a mean of secure rows is nearly always secure.
    Costs are positive and at most about one.
    """
    return _if_sound(_least_cost(_constraints(offsets), costs), offsets)


def delaunay_weights(offsets: Floats) -> Floats | None:
    """The least weighted squared distance picks the Delaunay simplex, without triangulating."""
    return cheapest_weights(offsets, np.square(offsets).sum(axis=1))


def nearest_mean_weights(offsets: Floats) -> Floats | None:
    """Weights of no negative sign that come near to the point, and need not reach it."""
    squares = np.square(offsets).sum(axis=1)
    system = np.vstack([np.full(len(offsets), _STIFFNESS), offsets.T, _PULL * squares])
    wanted = np.zeros(len(system))
    wanted[0] = _STIFFNESS
    try:
        weights, _ = nnls(system, wanted)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    weights[weights < _NO_WEIGHT] = 0.0
    return np.asarray(weights / weights.sum(), dtype=float)


def fitted_weights(offsets: Floats) -> Floats | None:
    """The weights of a linear least-squares fit that trusts near rows most.

    With many inputs a point is seldom surrounded, and some weights must be negative.
    """
    trust = 1.0 / np.square(np.square(offsets).sum(axis=1) + _MOST_RESIDUAL**2)
    trust /= trust.sum()
    centre = trust @ offsets
    spread = offsets - centre
    covariance = (spread.T * trust) @ spread + _RIDGE * np.eye(len(centre))
    return _if_sound(trust * (1.0 - spread @ np.linalg.solve(covariance, centre)), offsets)


def least_extrapolating_weights(offsets: Floats) -> Floats | None:
    """Near rows, with as little negative weight as will do.

    Only negative weight can carry a combination past a convex limit that all its rows keep.
    """
    squares = np.square(offsets).sum(axis=1)
    squares /= max(squares.max(), _MOST_RESIDUAL**2)
    constraints = _constraints(offsets)
    costs = np.concatenate([squares / 10, squares + 0.1])
    positive, negative = np.split(_least_cost(np.hstack([constraints, -constraints]), costs), 2)
    return _if_sound(positive - negative, offsets)


def _constraints(offsets: Floats) -> Floats:
    return np.concatenate([np.ones((1, len(offsets))), offsets.T])


def _least_cost(constraints: Floats, costs: Floats) -> Floats:
    """The cheapest x >= 0 with `constraints` @ x = (1, 0, ...), or as near to that as there is.

    Non-negative least squares with stiff constraints solves this linear program in less time
    than an LP solver takes to set it up.
    """
    wanted = np.zeros(len(constraints) + 1)
    wanted[0] = _STIFFNESS
    try:
        weights, _ = nnls(np.concatenate([_STIFFNESS * constraints, costs[None]]), wanted)
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(len(costs))
    return np.where(weights > _NO_WEIGHT, weights, 0.0)


def _if_sound(weights: Floats, offsets: Floats) -> Floats | None:
    if not (total := float(weights.sum())) > 0.0:
        return None
    weights = weights / total
    residual = weights @ offsets
    reproduces = residual @ residual <= _MOST_RESIDUAL**2
    return weights if reproduces and np.abs(weights).sum() <= _MOST_LEVERAGE else None
