"""A site's dispatch table: solved rows, and the targets that they suggest between them."""

from collections.abc import Callable, Iterator
from copy import copy
from math import hypot, prod

import numpy as np

from gridhelm.lookup.lattice import Lattice
from gridhelm.lookup.rows import Row
from gridhelm.lookup.weights import cheapest_weights, delaunay_weights, fitted_weights
from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.errors import InputError
from gridhelm.models.grid.site import Quantity, Site
from gridhelm.models.grid.site_model import SiteModel

MOST_NODES = 200_000
MOST_SCATTERED_ROWS = 4096

# Distances between inputs. When every farm moves by a tenth of its rating, the distance is 0.1.
_SAME = 1e-7
_DUPLICATE = 0.003
_VERY_NEAR = 0.02
_NEAR = 0.15  # Between rows that curtail, the needless curtailment grows with the distance.
_NEAR_IF_FREE = 0.5  # Between rows that do not, only losses and redispatch are at stake.
_UNIT_DISTANCE_PU = 0.2

_NEIGHBOURS_PER_INPUT = 6
_MOST_REGIMES = 3
_NO_WEIGHT = 1e-7
_SOLVER_NOISE_MW = 0.02


class Table:
    """Rows at the nodes of the site's axes, and a bounded number of rows anywhere else.

    A table only proposes: no target is secure until it has passed the exact check. It is not
    thread-safe; hand another thread a `snapshot`.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self._model = model = SiteModel(site)
        self.farms = tuple(farm.name for farm in model.network.grid.farms)
        self._scale = _input_scales(site)
        self._rounding_mw = 0.5 / model.steps_per_unit[model.wind_channels] + _SOLVER_NOISE_MW
        self._on_axes, self._lattice, self._nodes = _lay_out(model)
        self._off_axes = np.setdiff1d(np.arange(len(self._scale)), self._on_axes)
        self.node_count = len(self._nodes)

        # One slot for each node, then the scattered rows. The arrays repeat the rows for speed.
        slots = self.node_count + MOST_SCATTERED_ROWS
        self._rows: dict[int, Row] = {}  # by slot, oldest first
        self._end = self.node_count
        self._places = np.zeros((slots, len(self._scale)))
        self._setpoints = np.zeros((slots, len(site.channels)))
        self._curtailed_mw = np.zeros((slots, len(self.farms)))
        self._usable = np.zeros(slots, dtype=bool)
        for slot, node in enumerate(self._nodes):
            self._places[slot] = self._place(node)

    def __len__(self) -> int:
        """The number of rows, holes included."""
        return len(self._rows)

    def rows(self) -> list[Row]:
        """Every row and hole, oldest first."""
        return list(self._rows.values())

    def pending(self) -> list[Floats]:
        """The inputs of the lattice nodes that are not yet solved."""
        return [node.copy() for slot, node in enumerate(self._nodes) if slot not in self._rows]

    def curtailed_mw(self, row: Row) -> Floats:
        """What a row withholds of each farm's available power, rounding aside."""
        model = self._model
        if row.setpoints is None:
            return np.zeros(len(model.wind_channels))
        withheld = model.available_mw(row.inputs) - row.setpoints[model.wind_channels]
        return np.where(withheld > self._rounding_mw, withheld, 0.0)

    def add(self, row: Row) -> None:
        """Fill the row's node, or keep it among the scattered rows. A hole replaces no row."""
        place = self._place(row.inputs)
        slot = self._node_at(place)
        if slot is None:
            slot = self._duplicate_of(place)
        if slot is None:
            slot = self._free_slot()
        elif row.setpoints is None and self._usable[slot]:
            return
        self._put(slot, row, place)

    def targets(self, inputs: Floats) -> Iterator[Floats]:
        """Setpoints to try at these inputs, best first. A miss yields none.

        A farm that the rows do not curtail has its available power as its limit.
        """
        place = self._place(inputs)
        if not np.isfinite(place).all():
            return
        if self.node_count:
            yield from self._in_lattice(inputs, place)
        distances = np.sqrt(_squared_distances(self._places[: self._end], place))
        within = np.flatnonzero(self._usable[: self._end] & (distances <= 2 * _NEAR_IF_FREE))
        if not len(within):
            return
        yield from self._between_rows(inputs, place, within, distances)
        nearest = _nearest(within, distances, 1)
        if distances[nearest[0]] <= _VERY_NEAR:
            yield self._combined(inputs, nearest, np.ones(1))

    def snapshot(self) -> "Table":
        """A copy that later rows do not change."""
        twin = copy(self)
        twin._rows = dict(self._rows)
        twin._places, twin._setpoints = self._places.copy(), self._setpoints.copy()
        twin._curtailed_mw, twin._usable = self._curtailed_mw.copy(), self._usable.copy()
        return twin

    def regular(self) -> "Table":
        """A copy with the lattice only, which does not depend on what the site has been through."""
        twin = self.snapshot()
        twin._rows = {slot: row for slot, row in self._rows.items() if slot < self.node_count}
        twin._usable[self.node_count :] = False
        twin._end = self.node_count
        return twin

    def _place(self, inputs: Floats) -> Floats:
        """The inputs as the grid feels them, in units of distance."""
        felt = np.array(inputs, dtype=float)
        felt[self._model.wind_inputs] = self._model.available_mw(felt)
        felt /= self._scale
        return felt

    def _along_axes(self, place: Floats) -> list[float]:
        point: list[float] = (place * self._scale)[self._on_axes].tolist()
        return point

    def _in_lattice(self, inputs: Floats, place: Floats) -> Iterator[Floats]:
        """Interpolation on a simplex of the cell's corners: the least curtailing, then Kuhn's.

        Curtailment follows the sum of the farms' wind, and Kuhn's simplices all run from the
        calmest corner to the windiest. Where curtailment begins, no choice wastes more.
        """
        point = self._along_axes(place)
        corners = self._lattice.corners(point)
        corners = corners[self._usable[corners]]
        curtailed = self._curtailed_mw[corners].sum(axis=1)
        if curtailed.any() and self._fits(place, corners):
            offsets = (self._places[corners] - place)[:, self._on_axes]
            weights = cheapest_weights(offsets, (1.0 + curtailed / curtailed.max()) / 2)
            if weights is not None:
                used = weights > _NO_WEIGHT
                yield self._combined(inputs, corners[used], weights[used])
        simplex = self._lattice.simplex(point)
        if simplex is not None and self._usable[simplex[0]].all() and self._fits(place, simplex[0]):
            yield self._combined(inputs, *simplex)

    def _fits(self, place: Floats, nodes: Indices) -> bool:
        """Whether the inputs without an axis are near enough to their values in the lattice."""
        if not len(self._off_axes):
            return True
        away = (place - self._places[0])[self._off_axes]
        # Nothing corrects for this offset, so it gets a fraction of an interpolation's reach.
        return hypot(*away) <= self._near(nodes) / 3

    def _near(self, slots: Indices) -> float:
        return _NEAR if self._curtailed_mw[slots].any() else _NEAR_IF_FREE

    def _between_rows(
        self, inputs: Floats, place: Floats, within: Indices, distances: Floats
    ) -> Iterator[Floats]:
        """Combinations of near rows, with the least curtailment first.

        While the same farms are curtailed the best dispatch is nearly linear in the inputs, and
        where that changes it has a kink. So each such regime nearby gets a fit of its own.
        """
        count = _NEIGHBOURS_PER_INPUT * (len(place) + 1)
        near = _nearest(within, distances, count)
        curtails = self._curtailed_mw[: self._end] > 0.0
        regimes = {flags.tobytes(): flags for flags in curtails[near[: len(place) + 1]]}
        targets = [self._blend(inputs, place, near, delaunay_weights)]
        for flags in list(regimes.values())[:_MOST_REGIMES]:
            alike = _nearest(within[(curtails[within] == flags).all(axis=1)], distances, count)
            targets.append(self._blend(inputs, place, alike, fitted_weights))
        farms = self._model.wind_channels
        yield from sorted((t for t in targets if t is not None), key=lambda t: -t[farms].sum())
        mixed = (curtails[near] != curtails[near[0]]).any()
        if mixed and (last := self._blend(inputs, place, near, fitted_weights)) is not None:
            yield last

    def _blend(
        self,
        inputs: Floats,
        place: Floats,
        slots: Indices,
        weigh: Callable[[Floats], Floats | None],
    ) -> Floats | None:
        """These rows combined, unless they are too far away or ask for wind that is not there."""
        offsets = self._places[slots] - place
        weights = weigh(offsets) if len(slots) > 1 else None
        if weights is None:
            return None
        used = weights != 0.0
        slots, weights, offsets = slots[used], weights[used], offsets[used]
        reach = np.average(np.linalg.norm(offsets, axis=1), weights=np.abs(weights))
        if reach > self._near(slots):
            return None
        target, farms = self._combined(inputs, slots, weights), self._model.wind_channels
        clipped_mw = abs((weights @ self._setpoints[slots] - target)[farms].sum())
        return (
            target
            if clipped_mw <= _DUPLICATE * self._scale.max() + self._rounding_mw.sum()
            else None
        )

    def _combined(self, inputs: Floats, slots: Indices, weights: Floats) -> Floats:
        model = self._model
        mean = weights @ self._setpoints[slots]
        target: Floats = np.minimum(np.maximum(mean, model.minimum), model.maximum)
        available = model.available_mw(inputs)
        output = np.minimum(target[model.wind_channels], available)
        curtailed = self._curtailed_mw[slots].any(axis=0) & (available - output > self._rounding_mw)
        target[model.wind_channels] = np.where(curtailed, output, available)
        return target

    def _node_at(self, place: Floats) -> int | None:
        simplex = self._lattice.simplex(self._along_axes(place)) if self.node_count else None
        if simplex is None:
            return None
        node = int(simplex[0][simplex[1].argmax()])
        return node if hypot(*(self._places[node] - place)) <= _SAME else None

    def _duplicate_of(self, place: Floats) -> int | None:
        squares = _squared_distances(self._places[self.node_count : self._end], place)
        if not len(squares) or squares.min() > _DUPLICATE**2:
            return None
        return self.node_count + int(squares.argmin())

    def _free_slot(self) -> int:
        if self._end == len(self._usable):
            return next(slot for slot in self._rows if slot >= self.node_count)
        self._end += 1
        return self._end - 1

    def _put(self, slot: int, row: Row, place: Floats) -> None:
        self._rows.pop(slot, None)
        self._rows[slot] = row
        self._places[slot] = place
        self._usable[slot] = row.setpoints is not None
        if row.setpoints is not None:
            self._setpoints[slot] = row.setpoints
            self._curtailed_mw[slot] = self.curtailed_mw(row)


def _lay_out(model: SiteModel) -> tuple[Indices, Lattice, Floats]:
    """The positions of the inputs that vary over the lattice, the lattice, and its nodes."""
    site = model.site
    position = {point.name: k for k, point in enumerate(site.inputs)}
    axes = {position[axis.point]: axis.values for axis in site.axes}
    for k, farm in zip(model.wind_inputs.tolist(), model.network.grid.farms, strict=True):
        if k in axes:  # Values beyond what a farm can give would all be the same node.
            axes[k] = tuple(np.unique(np.clip(axes[k], 0.0, farm.rating_mw)).tolist())
    size = prod(map(len, axes.values())) if axes else 0
    if size > MOST_NODES:
        cause = f"the axes have {size} nodes, and the limit is {MOST_NODES}; use fewer values"
        raise InputError.at(site.name, cause)
    varying = [k for k, values in axes.items() if len(values) > 1]
    lattice = Lattice([axes[k] for k in varying])
    nodes = np.tile(model.nominal_inputs, (size, 1))
    if size:
        nodes[:, list(axes)] = [values[0] for values in axes.values()]
        nodes[:, varying] = lattice.coordinates()
    return np.array(varying, dtype=np.intp), lattice, nodes


def _input_scales(site: Site) -> Floats:
    """What makes a distance of one in each input. A megawatt counts the same wherever it is."""
    power_mw = hypot(*(farm.rating_mw for farm in site.grid.farms)) or site.grid.base_mva
    voltages = [point.quantity is Quantity.UNIT_VOLTAGE for point in site.inputs]
    return np.where(voltages, _UNIT_DISTANCE_PU, power_mw)


def _squared_distances(places: Floats, place: Floats) -> Floats:
    offsets = places - place
    return np.asarray(np.einsum("ij,ij->i", offsets, offsets), dtype=float)


def _nearest(slots: Indices, distances: Floats, count: int) -> Indices:
    """The nearest of these slots, nearest first."""
    if len(slots) > count:
        slots = slots[np.argpartition(distances[slots], count)[:count]]
    return slots[np.argsort(distances[slots], kind="stable")]
