"""Targets from the rows near the inputs, wherever those rows lie."""

from collections.abc import Callable, Iterator

import numpy as np

from gridhelm.lookup.slots import Slots
from gridhelm.lookup.weights import (
    delaunay_weights,
    fitted_weights,
    least_extrapolating_weights,
    nearest_mean_weights,
)
from gridhelm.models.arrays import Floats, Indices

_VERY_NEAR = 0.02
_NEAR = 0.15  # Between rows that curtail, the needless curtailment grows with the distance.
_NEAR_IF_FREE = 0.5  # Between rows that do not, only losses and redispatch are at stake.
_REBALANCED_SHARE = 0.4  # of those distances, over which rows are carried by the balance alone
_MOST_IMBALANCE = 0.003  # in units of distance
_NEIGHBOURS_PER_INPUT = 6
_MOST_REGIMES = 3


def economical_distance(slots: Slots, chosen: Indices) -> float:
    """How far away these rows may be before a fresh solve is worth its time."""
    return _NEAR if slots.curtailed_mw[chosen].any() else _NEAR_IF_FREE


class Neighbourhood:
    """The usable rows around one vector of inputs."""

    def __init__(self, slots: Slots, inputs: Floats) -> None:
        self._slots, self._inputs, self._place = slots, inputs, slots.place(inputs)
        self._distances = slots.distances(self._place)
        self._within = np.flatnonzero(
            slots.usable[: slots.end] & (self._distances <= 2 * _NEAR_IF_FREE)
        )

    def targets(self) -> Iterator[Floats]:
        near, farms = self._nearest(self._within), self._slots.model.wind_channels
        if not len(near):
            return
        regimes = self._regimes(near)
        best = [self._blend(rows, fitted_weights) for rows in regimes]
        best.append(self._blend(near, delaunay_weights))
        yield from sorted((t for t in best if t is not None), key=lambda t: -t[farms].sum())
        if len(regimes) > 1 and (target := self._blend(near, fitted_weights)) is not None:
            yield target
        if (target := self._blend(near, least_extrapolating_weights)) is not None:
            yield target
        if (weights := nearest_mean_weights(self._slots.places[near] - self._place)) is not None:
            yield from self._rebalanced(near[weights != 0.0], weights[weights != 0.0])
        if weights is None or weights[0] < 1.0:
            yield from self._rebalanced(near[:1], np.ones(1))
        if self._distances[near[0]] <= _VERY_NEAR:
            yield self._slots.combined(self._inputs, near[:1], np.ones(1))

    def _rebalanced(self, rows: Indices, weights: Floats) -> Iterator[Floats]:
        """A mean of secure rows, which nearly always is secure, carried the rest of the way."""
        slots, model = self._slots, self._slots.model
        reach, rest = economical_distance(slots, rows), self._place - weights @ slots.places[rows]
        if weights @ self._distances[rows] > reach:
            return
        if np.linalg.norm(rest) > _REBALANCED_SHARE * reach:
            return
        known, change = slots.setpoints[rows], rest * slots.scale
        wind_mw = slots.combined(self._inputs, rows, weights)[model.wind_channels]
        yield slots.balance.moved(known, weights, wind_mw, change)
        # The limit that curtails a farm often binds its neighbours too, so it may have to give way.
        curtailed = slots.curtailed_mw[rows].any(axis=0) * wind_mw
        more_mw = (wind_mw - weights @ known[:, model.wind_channels]).clip(0.0).sum()
        more_mw += max(-model.demand_mw(change), 0.0)
        if 0.0 < more_mw < min(curtailed.sum(), _REBALANCED_SHARE * reach * slots.unit_distance_mw):
            wind_mw = wind_mw - more_mw * curtailed / curtailed.sum()
            yield slots.balance.moved(known, weights, wind_mw, change)

    def _regimes(self, near: Indices) -> list[Indices]:
        """For each set of farms that the nearest rows curtail, the near rows that curtail it.

        Within such a regime the best dispatch is nearly linear in the inputs. Between two it has
        a kink, across which a fit either wastes wind or breaks the limit that causes it.
        """
        curtailed = self._slots.curtailed_mw
        seen = {flags.tobytes(): flags for flags in curtailed[near[: len(self._place) + 1]] > 0.0}
        curtails = curtailed[self._within] > 0.0
        return [
            self._nearest(self._within[(curtails == flags).all(axis=1)])
            for flags in list(seen.values())[:_MOST_REGIMES]
        ]

    def _nearest(self, rows: Indices) -> Indices:
        """The nearest few of these rows, nearest first."""
        count = _NEIGHBOURS_PER_INPUT * (len(self._place) + 1)
        if len(rows) > count:
            rows = rows[np.argpartition(self._distances[rows], count)[:count]]
        return rows[np.argsort(self._distances[rows], kind="stable")]

    def _blend(self, rows: Indices, weigh: Callable[[Floats], Floats | None]) -> Floats | None:
        """These rows combined, unless they are too far away or count on wind that is not there."""
        slots = self._slots
        if len(rows) < 2 or (weights := weigh(slots.places[rows] - self._place)) is None:
            return None
        rows, weights = rows[weights != 0.0], weights[weights != 0.0]
        reach = np.average(self._distances[rows], weights=np.abs(weights))
        if reach > economical_distance(slots, rows):
            return None
        target = slots.combined(self._inputs, rows, weights)
        imbalance_mw = (weights @ slots.setpoints[rows] - target)[slots.model.wind_channels].sum()
        allowed_mw = _MOST_IMBALANCE * slots.unit_distance_mw + slots.rounding_mw.sum()
        return target if abs(imbalance_mw) <= allowed_mw else None
