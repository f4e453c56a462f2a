"""A rectangular lattice, its cells, and their simplices in Kuhn's triangulation."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np

from gridhelm.models.arrays import Floats, Indices

_OVERHANG = 0.25  # how far outside an axis a point may lie, as a fraction of the end cell
_NO_WEIGHT = 1e-9


class Lattice:
    """Nodes numbered in row-major order. Every axis has two or more rising values."""

    def __init__(self, axes: Sequence[Sequence[float]]) -> None:
        self._axes = [list(values) for values in axes]
        shape = [len(values) for values in axes]
        self._strides = [prod(shape[k + 1 :]) for k in range(len(shape))]
        self.size = prod(shape)
        sides = [(0, stride) for stride in self._strides]
        self._corner_steps = np.array(list(map(sum, product(*sides))), dtype=np.intp)

    def coordinates(self) -> Floats:
        """One row for each node."""
        columns = np.array(np.meshgrid(*self._axes, indexing="ij"), dtype=float)
        return columns.reshape(len(self._axes), self.size).T

    def simplex(self, point: Sequence[float]) -> tuple[Indices, Floats] | None:
        """The nodes that carry weight at this point, and their weights; None outside.

        The walk starts at the cell's lowest corner and steps along the axes in the order of
        falling fraction. It takes one node more than there are axes, where multilinear
        interpolation would take every corner. Plain floats are quicker than arrays at this size.
        """
        node, fractions = self._locate(point)
        if not all(-_OVERHANG <= fraction <= 1 + _OVERHANG for fraction in fractions):
            return None
        steps = zip(fractions, self._strides, strict=True)
        nodes, weights, above = [], [], 1.0
        for fraction, stride in [*sorted(steps, reverse=True), (0.0, 0)]:
            if abs(above - fraction) > _NO_WEIGHT:
                nodes.append(node)
                weights.append(above - fraction)
            node, above = node + stride, fraction
        return np.array(nodes, dtype=np.intp), np.array(weights)

    def corners(self, point: Sequence[float]) -> Indices:
        """Every node of the cell that holds the point, or of the nearest cell."""
        return self._corner_steps + self._locate(point)[0]

    def _locate(self, point: Sequence[float]) -> tuple[int, list[float]]:
        """The lowest corner of the point's cell, and how far along each side the point lies."""
        node, fractions = 0, []
        for value, values, stride in zip(point, self._axes, self._strides, strict=True):
            cell = bisect_right(values, value, 1, len(values) - 1) - 1
            fractions.append((value - values[cell]) / (values[cell + 1] - values[cell]))
            node += cell * stride
        return node, fractions
