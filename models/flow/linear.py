"""LU factors of a Jacobian: dense for small grids, where sparse overhead would dominate."""

from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridhelm.models.arrays import Floats, Indices

DENSE_UP_TO = 180  # unknowns


class SingularError(ArithmeticError):
    """The equations do not determine the state."""


class Factors(Protocol):
    def solve(self, right: Floats) -> Floats: ...

    def determinant_sign(self) -> int: ...


class Pattern:
    """Where the entries of a square matrix lie. Entries in the same place add up."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self._size = size
        self._place = columns * size + rows
        if size > DENSE_UP_TO:
            places, self._place = np.unique(self._place, return_inverse=True)
            self._rows = (places % size).astype(np.int32)
            self._starts = np.searchsorted(places, size * np.arange(size + 1)).astype(np.int32)

    def matrix(self, values: Floats) -> Floats | csc_array:
        size = self._size
        if size <= DENSE_UP_TO:
            return np.bincount(self._place, values, size * size).reshape(size, size).T  # type: ignore[return-value]
        data = np.bincount(self._place, values).astype(float, copy=False)
        return csc_array((data, self._rows, self._starts), shape=(size, size))

    def factorise(self, values: Floats) -> Factors:
        matrix = self.matrix(values)
        return _Sparse(matrix) if isinstance(matrix, csc_array) else _Dense(matrix)


class _Dense:
    def __init__(self, matrix: Floats) -> None:
        self._lu, self._pivots, info = dgetrf(matrix, overwrite_a=True)
        if info:
            raise SingularError

    def solve(self, right: Floats) -> Floats:
        solution: Floats = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def determinant_sign(self) -> int:
        swaps = np.count_nonzero(self._pivots != np.arange(len(self._pivots)))
        return -1 if (swaps + np.count_nonzero(self._lu.diagonal() < 0)) % 2 else 1


class _Sparse:
    def __init__(self, matrix: csc_array) -> None:
        try:
            # Grids are so sparse that supernodes cost more than they save.
            self._lu = splu(matrix, diag_pivot_thresh=0.1, relax=1, panel_size=1)
        except RuntimeError as error:
            raise SingularError from error

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right)

    def determinant_sign(self) -> int:
        # A permutation takes as many swaps as it has elements, less its cycles.
        size = len(self._lu.perm_r)
        moves = coo_array((np.ones(size), (self._lu.perm_r, self._lu.perm_c)), shape=(size, size))
        swaps = size - connected_components(moves, directed=False)[0]
        return -1 if (swaps + np.count_nonzero(self._lu.U.diagonal() < 0)) % 2 else 1
