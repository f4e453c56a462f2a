"""LU factors of a Jacobian: dense for small grids, where sparse overhead would dominate.

A stack of small grids gets dense factors for each. These also take a fixed amount of memory, where
SuperLU reserves more than it fills, so that a process's resident size creeps up to the reserve.
"""

from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from gridhelm.models.arrays import Floats, Indices, Mask

DENSE_UP_TO = 180  # unknowns
_INVERT_AFTER_SOLVES = 30  # by then, the inverse would have paid for itself
_LONE_WEIGHT = 2.0**40  # a power of two, so that it rounds nothing


class SingularError(ArithmeticError):
    """The equations do not determine the state."""


class Factors(Protocol):
    def solve(self, right: Floats) -> Floats: ...

    def negative_blocks(self, blocks: Indices) -> Mask:
        """Which diagonal blocks have a negative determinant, given the block of each unknown."""


class Pattern:
    """Where the entries of a square matrix lie. Entries in the same place add up."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._shape: _Whole | _EqualBlocks | _Compressed
        if size <= DENSE_UP_TO:
            self._shape = _Whole(size, rows, columns)
            return
        blocks = _components(size, rows, columns)
        sizes = np.bincount(blocks)
        if sizes.min() == sizes.max() <= DENSE_UP_TO:
            self._shape = _EqualBlocks(blocks, rows, columns)
        else:
            self._shape = _Compressed(blocks, rows, columns)

    def blocks(self) -> Indices:
        """A number for each unknown, which it shares with those that it is coupled to."""
        return self._shape.blocks

    def factorise(self, values: Floats) -> Factors:
        return self._shape.factorise(values)


class _Whole:
    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._size, self._place = size, columns * size + rows

    @property
    def blocks(self) -> Indices:
        return _components(self._size, *np.divmod(self._place, self._size))

    def factorise(self, values: Floats) -> Factors:
        size = self._size
        by_column = np.bincount(self._place, values, size * size).astype(float, copy=False)
        return _Dense(by_column.reshape(size, size).T)


class _EqualBlocks:
    def __init__(self, blocks: Indices, rows: Indices, columns: Indices) -> None:
        self.blocks = blocks
        self.unknowns = np.argsort(blocks, kind="stable").reshape(blocks.max() + 1, -1)
        self.position = position = np.argsort(self.unknowns, axis=None)
        width = self.unknowns.shape[1]
        self._place = position[columns] * width + position[rows] % width

    def factorise(self, values: Floats) -> Factors:
        count, width = self.unknowns.shape
        by_column = np.bincount(self._place, values, count * width * width)
        return _Blocks(by_column.astype(float, copy=False).reshape(count, width, width), self)


class _Compressed:
    def __init__(self, blocks: Indices, rows: Indices, columns: Indices) -> None:
        self.blocks, size = blocks, len(blocks)
        self._ordering = ordering = _Ordering.of(size, rows, columns)
        place = ordering.position[columns] * size + ordering.position[rows]
        places, self._place = np.unique(place, return_inverse=True)
        self._rows = (places % size).astype(np.int32)
        self._starts = np.searchsorted(places, size * np.arange(size + 1)).astype(np.int32)
        self._weights = ordering.weight[self._rows]

    def factorise(self, values: Floats) -> Factors:
        data = np.bincount(self._place, values) * self._weights
        matrix = csc_array((data, self._rows, self._starts), shape=(len(self.blocks),) * 2)
        return _Sparse(matrix, self._ordering)


class _Ordering(NamedTuple):
    """An order of the unknowns and their equations that keeps the factors sparse.

    Finding it takes longer than factorising, and it depends on the pattern alone. An equation with
    one unknown, as V = vac, is weighted up until it is the pivot, since as such it causes no fill.
    """

    unknown: Indices  # at each position
    position: Indices  # of each unknown
    weight: Floats  # of the equation at each position

    @classmethod
    def of(cls, size: int, rows: Indices, columns: Indices) -> "_Ordering":
        # SuperLU gives its ordering only with factors, so it gets a matrix that surely has some.
        diagonal = np.arange(size)
        values = np.append(np.ones(len(rows)), np.full(size, 2.0 * len(rows)))
        places = np.append(rows, diagonal), np.append(columns, diagonal)
        dominant = csc_array((values, places), shape=(size, size))
        position = _superlu(dominant, "MMD_AT_PLUS_A").perm_c.astype(np.intp)
        unknown = np.argsort(position)
        is_lone = np.bincount(rows, minlength=size)[unknown] == 1
        return cls(unknown, position, np.where(is_lone, _LONE_WEIGHT, 1.0))


class _Dense:
    def __init__(self, matrix: Floats) -> None:
        self._lu, self._pivots, info = dgetrf(matrix, overwrite_a=True)
        if info:
            raise SingularError

    def solve(self, right: Floats) -> Floats:
        solution: Floats = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def negative_blocks(self, blocks: Indices) -> Mask:
        return _is_odd(np.bincount(blocks, self.sign_changes()))

    def sign_changes(self) -> Mask:
        """Whether each pivot changes the sign of the determinant."""
        changes: Mask = (self._pivots != np.arange(len(self._pivots))) ^ (self._lu.diagonal() < 0)
        return changes

    def inverse(self) -> Floats:
        inverse: Floats = dgetri(self._lu, self._pivots, lwork=self._lu.size)[0]
        return inverse


class _Blocks:
    """Factors that stay in use give way to inverses, which solve all blocks in one call."""

    def __init__(self, transposed: Floats, shape: _EqualBlocks) -> None:
        self._shape, self._solves = shape, 0
        self._factors = [_Dense(matrix.T) for matrix in transposed]
        changes = np.concatenate([factors.sign_changes() for factors in self._factors])
        self._sign_changes = changes[shape.position]
        self._inverses = transposed  # once the factors, which lie there, are given up

    def solve(self, right: Floats) -> Floats:
        parts = right[self._shape.unknowns]
        self._solves += 1
        if self._factors and self._solves > _INVERT_AFTER_SOLVES:
            for k, factors in enumerate(self._factors):
                self._inverses[k] = factors.inverse()
            self._factors = []
        if self._factors:
            solved = np.array(list(map(_Dense.solve, self._factors, parts)))
        else:
            solved = self._inverses @ parts.reshape(*parts.shape[:2], -1)
        solution: Floats = solved.reshape(right.shape)[self._shape.position]
        return solution

    def negative_blocks(self, blocks: Indices) -> Mask:
        return _is_odd(np.bincount(blocks, self._sign_changes))


class _Sparse:
    def __init__(self, ordered: csc_array, ordering: _Ordering) -> None:
        self._lu, self._ordering = _superlu(ordered, "NATURAL"), ordering

    def solve(self, right: Floats) -> Floats:
        unknown, position, weight = self._ordering
        return self._lu.solve((right[unknown].T * weight).T)[position]

    def negative_blocks(self, blocks: Indices) -> Mask:
        # A permutation takes one swap for each element that is not the first of its cycle.
        rows, columns, blocks = self._lu.perm_r, self._lu.perm_c, blocks[self._ordering.unknown]
        swapped = np.ones(len(blocks), dtype=bool)
        swapped[
            np.unique(_components(len(blocks), rows, columns)[columns], return_index=True)[1]
        ] = False
        return _is_odd(np.bincount(blocks, swapped ^ (self._lu.U.diagonal()[columns] < 0)))


def _superlu(
    matrix: csc_array, order: Literal["NATURAL", "MMD_AT_PLUS_A"]
) -> "SuperLU[np.float64]":
    try:
        # Grids are so sparse that supernodes cost more than they save.
        return splu(matrix, permc_spec=order, diag_pivot_thresh=0.1, relax=1, panel_size=1)
    except RuntimeError as error:
        raise SingularError from error


def _components(size: int, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> Indices:
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _is_odd(counts: NDArray[np.number]) -> Mask:
    return np.asarray(counts % 2, dtype=bool)
