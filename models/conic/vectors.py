"""A compiled problem's vectors for new parameter values, without rebuilding its matrices.

cvxpy keeps each array as a sparse map from the parameters and a constant 1: the objective as
(c, constant), and the constraints as [A b], column by column.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridhelm.models.arrays import Floats


@dataclass(frozen=True, eq=False)
class Vectors:
    """The b, c and constant of: least x'Px / 2 + c'x + constant, with b - Ax in the cones."""

    b: Floats
    c: Floats
    constant: float


@dataclass(frozen=True, eq=False)
class VectorMap:
    parameters: tuple[cp.Parameter, ...]
    to_b: sparse.csr_array
    to_objective: sparse.csr_array

    def vectors(self) -> Vectors:
        values = [np.asarray(p.value, dtype=float).ravel(order="F") for p in self.parameters]
        given = np.concatenate([*values, [1.0]])
        objective = self.to_objective @ given
        return Vectors(self.to_b @ given, objective[:-1], float(objective[-1]))


def vector_map(problem: cp.Problem, data: Mapping[str, Any]) -> VectorMap | None:
    """None if a parameter enters A or P, or if the map does not give back cvxpy's own `data`."""
    compiled, height = data[cp.settings.PARAM_PROB], len(data["b"])
    if {p.id for p in problem.parameters()} != {p.id for p in compiled.parameters}:
        return None  # cvxpy has put values or other parameters in their place
    count, first_of_b = compiled.total_param_size, height * len(data["c"])
    entries = sparse.coo_array(compiled.A)
    in_b = entries.row >= first_of_b
    if (entries.col[~in_b] < count).any():
        return None
    if compiled.P is not None and (sparse.coo_array(compiled.P).col < count).any():
        return None
    places = (entries.row[in_b] - first_of_b, entries.col[in_b])
    found = VectorMap(
        tuple(sorted(compiled.parameters, key=lambda p: compiled.param_id_to_col[p.id])),
        sparse.csr_array((entries.data[in_b], places), shape=(height, count + 1)),
        sparse.csr_array(compiled.q),
    )
    vectors = found.vectors()
    agrees = np.allclose(np.r_[vectors.b, vectors.c], np.r_[data["b"], data["c"]], 1e-12, 1e-12)
    return found if agrees else None
