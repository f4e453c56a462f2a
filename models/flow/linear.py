"""LU factors of a Jacobian: dense for small grids, where sparse overhead would dominate."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridhelm.models.arrays import Floats, Indices, Mask

DENSE_UP_TO = 180  # unknowns


class SingularError(ArithmeticError):
    """The equations do not determine the state."""


class Factors(Protocol):
    def solve(self, right: Floats) -> Floats: ...

    def negative_blocks(self, blocks: Indices) -> Mask:
        """Which diagonal blocks have a negative determinant, given the block of each unknown."""


class Pattern:
    """Where the entries of a square matrix lie. Entries in the same place add up."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._size, self._entries = size, (rows, columns)
        self._place = columns * size + rows
        if size > DENSE_UP_TO:
            places, self._place = np.unique(self._place, return_inverse=True)
            self._rows = (places % size).astype(np.int32)
            self._starts = np.searchsorted(places, size * np.arange(size + 1)).astype(np.int32)

    def blocks(self) -> Indices:
        """A number for each unknown, which it shares with those that it is coupled to."""
        return _components(self._size, *self._entries)

    def factorise(self, values: Floats) -> Factors:
        size = self._size
        if size <= DENSE_UP_TO:
            by_column = np.bincount(self._place, values, size * size).astype(float, copy=False)
            return _Dense(by_column.reshape(size, size).T)
        data = np.bincount(self._place, values).astype(float, copy=False)
        return _Sparse(csc_array((data, self._rows, self._starts), shape=(size, size)))


class _Dense:
    def __init__(self, matrix: Floats) -> None:
        self._lu, self._pivots, info = dgetrf(matrix, overwrite_a=True)
        if info:
            raise SingularError

    def solve(self, right: Floats) -> Floats:
        solution: Floats = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def negative_blocks(self, blocks: Indices) -> Mask:
        swapped = self._pivots != np.arange(len(self._pivots))
        return _is_odd(np.bincount(blocks, swapped ^ (self._lu.diagonal() < 0)))


class _Sparse:
    def __init__(self, matrix: csc_array) -> None:
        try:
            # Grids are so sparse that supernodes cost more than they save.
            self._lu = splu(matrix, diag_pivot_thresh=0.1, relax=1, panel_size=1)
        except RuntimeError as error:
            raise SingularError from error

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right)

    def negative_blocks(self, blocks: Indices) -> Mask:
        # A permutation takes one swap for each element that is not the first of its cycle.
        rows, columns = self._lu.perm_r, self._lu.perm_c
        swapped = np.ones(len(blocks), dtype=bool)
        swapped[
            np.unique(_components(len(blocks), rows, columns)[columns], return_index=True)[1]
        ] = False
        return _is_odd(np.bincount(blocks, swapped ^ (self._lu.U.diagonal()[columns] < 0)))


def _components(size: int, rows: NDArray[np.integer], columns: NDArray[np.integer]) -> Indices:
    graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _is_odd(counts: NDArray[np.number]) -> Mask:
    return np.asarray(counts % 2, dtype=bool)
