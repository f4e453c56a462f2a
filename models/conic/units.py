"""Generating units: p_min <= p <= p_max, q_min <= q <= q_max, and a cost per hour in p.

A quadratic that opens upwards, and a line through points with rising slopes, are convex and
enter as they are. Any other cost is followed by its tangent, above its least value.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.parts import Rule, joined, sum_of_squares, times, total, within
from gridhelm.models.conic.relations import Curve
from gridhelm.models.conic.state import ConicState
from gridhelm.models.errors import InputError
from gridhelm.models.grid.elements import Cost, DcUnit, Link, Unit

Priced = Unit | DcUnit | Link  # a link's cost is on the power that it takes


def unit_limits(state: ConicState) -> list[Rule]:
    sources = state.network.sources
    units = sources.units
    return [
        *within(state.p[units], sources.p_min[units], sources.p_max[units]),
        *within(state.q[units], sources.q_min[units], sources.q_max[units]),
    ]


@dataclass(frozen=True, eq=False)
class GenerationCost:
    """`price` is a typical marginal cost of one per unit of power."""

    per_hour: cp.Expression
    rules: list[Rule]
    price: float


def generation_cost(state: ConicState) -> GenerationCost:
    grid, sources, base_mva = state.network.grid, state.network.sources, state.network.base_mva
    generators: list[Priced] = [*grid.units, *grid.dc_units]
    price = _typical_price(generators, sum(load.p_mw for load in grid.loads)) * base_mva
    units = [*generators, *grid.links]
    quadratics, lines, others = np.zeros((3, len(units))), [], []
    for k, unit in enumerate(units):
        cost = unit.cost or Cost()
        if not _is_convex(cost):
            others.append(k)
        elif cost.points:
            lines.append(k)
        else:
            quadratics[: len(cost.coefficients), k] = cost.coefficients[:3]
    taken = -state.p[np.arange(sources.link_ends.start, sources.link_ends.stop, 2)]
    p = joined([state.p[sources.units], state.dc.unit_p, taken])
    constant, linear, square = quadratics
    per_hour = sum_of_squares(square * base_mva**2, p) + total(times(linear * base_mva, p))
    per_hour += constant.sum()
    rules: list[Rule] = []
    for chosen, model in ((lines, _above_segments), (others, _on_tangent)):
        if chosen:
            scaled = cp.Variable(len(chosen))  # in units of the price, like the other variables
            rules += model([units[k] for k in chosen], scaled, p[chosen] * base_mva, price)
            per_hour += price * total(scaled)
    return GenerationCost(per_hour, rules, price)


def marginal_cost(unit: Priced, p_mw: float) -> float:
    """Per MWh."""
    return float(_cost_and_slope(unit, p_mw)[1])


def _above_segments(
    units: Sequence[Priced], scaled: cp.Expression, p_mw: cp.Expression, price: float
) -> list[Rule]:
    segments = [_segments(unit.cost or Cost()) / price for unit in units]
    owner = np.repeat(np.arange(len(units)), [segment.shape[1] for segment in segments])
    intercept, slope = np.hstack(segments)
    return [scaled[owner] >= intercept + times(slope, p_mw[owner])]


def _on_tangent(
    units: Sequence[Priced], scaled: cp.Expression, p_mw: cp.Expression, price: float
) -> list[Rule]:
    def cost(inputs: Floats) -> tuple[Floats, Floats]:
        tangents = np.array(list(map(_cost_and_slope, units, inputs[0]))).T / price
        return tangents[0], tangents[1:]

    names = [f"the cost of {unit.name}" for unit in units]
    return [
        scaled >= np.array([_least_cost(unit) for unit in units]) / price,
        Curve(names, (scaled, p_mw), np.ones(len(units)), cost),
    ]


def _segments(cost: Cost) -> Floats:
    """A row of intercepts and a row of slopes."""
    mw, per_hour = np.array(cost.points).T
    slope = np.diff(per_hour) / np.diff(mw) if len(mw) > 1 else np.zeros(1)
    return np.array([per_hour[: len(slope)] - slope * mw[: len(slope)], slope])


def _is_convex(cost: Cost) -> bool:
    if cost.points:
        slope = _segments(cost)[1]
        return bool((np.diff(slope) >= -1e-9 * np.abs(slope[1:])).all())
    return not any(cost.coefficients[3:]) and sum(cost.coefficients[2:3]) >= 0


def _cost_and_slope(unit: Priced, p_mw: float) -> tuple[float, float]:
    cost = unit.cost or Cost()
    if cost.points:
        segment = sum(p_mw > mw for mw, _ in cost.points[1:-1])
        intercept, slope = _segments(cost)[:, segment]
        return intercept + slope * p_mw, slope
    polynomial = Polynomial(cost.coefficients or (0.0,))
    return float(polynomial(p_mw)), float(polynomial.deriv()(p_mw))


def _least_cost(unit: Priced) -> float:
    ends, cost = [unit.p_min_mw, unit.p_max_mw], unit.cost or Cost()
    if not np.isfinite(ends).all():
        raise InputError.at(unit.name, "a cost of this shape needs finite limits on active power")
    turns = [mw for mw, _ in cost.points] or Polynomial(cost.coefficients).deriv().roots().real
    return min(_cost_and_slope(unit, mw)[0] for mw in np.clip([*ends, *turns], ends[0], ends[1]))


def _typical_price(units: Sequence[Priced], load_mw: float) -> float:
    """The marginal cost per MWh of the last unit that the load needs, in order of merit.

    Where free units cover the load, a small share of the mean marginal cost stands in.
    """
    capacity = np.clip([unit.p_max_mw for unit in units], 1e-3, 1e4)
    slopes = np.abs([_cost_and_slope(u, mw / 2)[1] for u, mw in zip(units, capacity, strict=True)])
    if not slopes.any():
        return 1.0
    merit = np.argsort(slopes)
    last = min(int(np.searchsorted(np.cumsum(capacity[merit]), 1.05 * load_mw)), len(units) - 1)
    return float(max(slopes[merit[last]], 0.003 * np.average(slopes, weights=capacity)))
