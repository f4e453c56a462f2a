"""What a period costs per hour, with powers in per unit."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.vstack import vstack
from cvxpy.atoms.max import max as largest
from cvxpy.atoms.sum_squares import sum_squares

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.parts import times, total
from gridhelm.models.errors import InputError
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.costs import (
    Priced,
    cost_and_slope,
    cost_segments,
    is_convex,
    typical_price,
)
from gridhelm.models.grid.elements import Cost
from gridhelm.models.grid.network import Network


class Costs:
    """`square` is each unit's quadratic coefficient, and `price` a typical marginal cost."""

    def __init__(self, network: Network) -> None:
        grid, self._base = network.grid, network.base_mva
        self._network = network
        if not any(unit.cost for unit in grid.units):
            raise InputError.at(grid.name, "no unit has a cost, so there is nothing to plan for")
        terms, self._lines = np.zeros((3, len(grid.units))), {}
        for k, unit in enumerate(grid.units):
            cost = unit.cost or Cost()
            if not is_convex(cost):
                cause = "a robust plan needs a cost that is a convex quadratic or a convex line"
                raise InputError.at(unit.name, cause)
            if cost.points:
                self._lines[k] = cost_segments(cost)
            else:
                terms[: len(cost.coefficients), k] = cost.coefficients[:3]
        self._linear, self.square = terms[1] * self._base, terms[2] * self._base**2
        load_mw = sum(load.p_mw for load in grid.loads)
        self.price = typical_price(grid.units, load_mw) * self._base

    def of_units(self, state: FlowState) -> float:
        units = self._network.grid.units
        pairs = zip(units, state.p[: len(units)] * self._base, strict=True)
        return float(sum(cost_and_slope(unit, mw)[0] for unit, mw in pairs))

    def of_others(self, state: FlowState) -> float:
        """Of DC units and links."""
        grid, ends = self._network.grid, self._network.sources.link_ends
        powers = np.concatenate([state.dc_unit_p, -state.p[ends][::2]]) * self._base
        devices: list[Priced] = [*grid.dc_units, *grid.links]
        pairs = zip(devices, powers, strict=True)
        return float(sum(cost_and_slope(device, mw)[0] for device, mw in pairs))

    def change(self, p: Floats, step: cp.Expression) -> cp.Expression:
        """Of all periods, but for a constant. Both arguments have a row for each period."""
        slope = self._linear + 2 * self.square * p
        change: cp.Expression = total(times(slope, step))
        change += sum_squares(times(np.tile(np.sqrt(self.square), (len(p), 1)), step))
        for k, (intercepts, slopes) in self._lines.items():
            mw = (p[:, k] + step[:, k]) * self._base
            lines = [a + b * mw for a, b in zip(intercepts, slopes, strict=True)]
            change += total(largest(vstack(lines), axis=0))
        return change
