"""Weights that combine rows into a point that lies among or near them.

`offsets` has one line for each row: its inputs less the wanted inputs, in scaled units. Weights
sum to one and cancel the offsets. Whatever is linear in the inputs, as the balance of power
nearly is, then holds for the combination as it does for each row.
"""

import numpy as np
from scipy.optimize import nnls

from gridhelm.models.arrays import Floats

_MOST_RESIDUAL = 2e-3  # about the noise of a meter; an input that never varied leaves that much
_MOST_LEVERAGE = 4.0  # the sum of the weights' sizes, by which they amplify the rows' errors
_STIFFNESS = 1e4  # of reproducing the inputs, against the costs
_RIDGE = 1e-9


def cheapest_weights(offsets: Floats, costs: Floats) -> Floats | None:
    """Weights of no negative sign with the least weighted cost, if the rows surround the point.

    The dispatch problem is nearly convex, so such a mean of secure rows is nearly always secure.
    Costs are positive and at most about one. This is a linear program, but non-negative least
    squares with stiff constraints solves it in a small part of an LP solver's set-up time.
    """
    matrix = np.empty((offsets.shape[1] + 2, len(offsets)))
    matrix[0], matrix[1:-1], matrix[-1] = _STIFFNESS, _STIFFNESS * offsets.T, costs
    wanted = np.zeros(len(matrix))
    wanted[0] = _STIFFNESS
    try:
        weights, _ = nnls(matrix, wanted)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return _if_sound(weights / weights.sum(), offsets)


def delaunay_weights(offsets: Floats) -> Floats | None:
    """The least weighted squared distance picks the Delaunay simplex, without triangulating."""
    return cheapest_weights(offsets, np.square(offsets).sum(axis=1))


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


def _if_sound(weights: Floats, offsets: Floats) -> Floats | None:
    residual = weights @ offsets
    reproduces = residual @ residual <= _MOST_RESIDUAL**2
    return weights if reproduces and np.abs(weights).sum() <= _MOST_LEVERAGE else None
