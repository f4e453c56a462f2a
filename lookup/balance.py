"""Carries setpoints over to nearby inputs, so that power is balanced again."""

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.grid.elements import DcControl, Grid
from gridhelm.models.grid.site import Setting
from gridhelm.models.grid.site_model import SiteModel
from gridhelm.models.grid.topology import ac_islands, dc_grids


class Balance:
    def __init__(self, model: SiteModel) -> None:
        self._model, site, grid = model, model.site, model.network.grid
        power = {c.device: k for k, c in enumerate(site.channels) if c.setting is Setting.POWER}
        rules = [rule for rule in site.redispatch if rule.unit in power]
        self._units = np.array([power[rule.unit] for rule in rules], dtype=np.intp)
        self._free_down = np.isinf([rule.down_mw for rule in rules])
        self._free_up = np.isinf([rule.up_mw for rule in rules])

        dc_grid, behind = dc_grids(grid), dc_grid_of_farms(grid)
        landing = [(power[c.name], dc_grid[c.dc_bus]) for c in grid.dc_terminals if c.name in power]
        self._converters = np.array([channel for channel, _ in landing], dtype=np.intp)
        lands = [[number == own for number in behind] for _, own in landing]
        self._lands = np.array(lands, dtype=float).reshape(len(landing), len(behind))

    def moved(self, known: Floats, weights: Floats, wind_mw: Floats, change: Floats) -> Floats:
        """The weighted `known` setpoints, for this output of the farms and this change of inputs.

        Converters keep their share of the wind that they land, and units share the rest by the
        room that they have. A unit whose redispatch is limited stays among its known values.
        """
        model, units = self._model, self._units
        target: Floats = weights @ known
        before_mw = target[model.wind_channels]
        more_mw = wind_mw - before_mw
        target[model.wind_channels] = wind_mw

        share = target[self._converters] / np.maximum(self._lands @ before_mw, 1.0)
        target[self._converters] += share.clip(0.0, 1.0) * (self._lands @ more_mw)

        short_mw = model.demand_mw(change) - more_mw.sum()
        if short_mw > 0:
            # The top of a unit's range is needed for the margin.
            top_mw = model.maximum[units] / (1 + model.site.margin)
            room_mw = np.where(self._free_up, top_mw, known[:, units].max(axis=0)) - target[units]
        else:
            least_mw = np.where(self._free_down, model.minimum[units], known[:, units].min(axis=0))
            room_mw = target[units] - least_mw
        room_mw = room_mw.clip(0.0)
        if total_mw := room_mw.sum():
            target[units] += room_mw * np.clip(short_mw / total_mw, -1.0, 1.0)
        return target.clip(model.minimum, model.maximum)


def dc_grid_of_farms(grid: Grid) -> list[int | None]:
    """The DC grid that each farm's island feeds, if any."""
    island, dc_grid = ac_islands(grid), dc_grids(grid)
    feeds = {
        island[converter.bus]: dc_grid[converter.dc_bus]
        for converter in grid.dc_terminals
        if converter.dc_control is DcControl.GRID_FORMING
    }
    return [feeds.get(island[farm.bus]) for farm in grid.farms]
