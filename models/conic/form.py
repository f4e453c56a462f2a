"""Conic programs as plain matrices, and the calls to Clarabel. Nothing here needs cvxpy."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from gridhelm.models.arrays import Floats

_REACH = 3.0


@dataclass(frozen=True, eq=False)
class FormAnswer:
    """No point does better than `bound`, which moves by `slopes` with the given values."""

    verdict: str  # Clarabel's
    value: float
    bound: float
    slopes: Floats
    x: Floats

    @property
    def usable(self) -> bool:
        return self.verdict in ("Solved", "AlmostSolved")


@dataclass(frozen=True, eq=False)
class ConicForm:
    """Least x'Px / 2 + c'x + constant, with b - by_given @ given - Ax in the cones.

    `p` is the upper triangle. A cone is Clarabel's name for it and its size, which can be pickled.
    """

    p: sparse.csc_array
    c: Floats
    constant: float
    a: sparse.csc_array
    b: Floats
    by_given: sparse.csc_array
    cones: tuple[tuple[str, int], ...]

    def solve(self, given: Floats, *, accuracy: float = 1e-8) -> FormAnswer:
        b = self.b - self.by_given @ given
        cones = [getattr(clarabel, kind)(size) for kind, size in self.cones]
        solution = run_clarabel(self.p, self.c, self.a, b, cones, accuracy=accuracy)
        x, z = np.array(solution.x), np.array(solution.z)
        px = self.p @ x + x @ self.p - self.p.diagonal() * x
        return FormAnswer(
            verdict=str(solution.status),
            value=float(self.c @ x + x @ px / 2) + self.constant,
            bound=dual_bound(px, self.c + z @ self.a, b @ z, x) + self.constant,
            slopes=z @ self.by_given,
            x=x,
        )


def dual_bound(px: Floats, slope: Floats, bz: Floats, x: Floats) -> float:
    """Weak duality, for multipliers z that lie in their cones but need not be optimal.

    Any feasible y costs at least -x'Px / 2 - b'z + r'y, where r = Px + c + A'z is what the solver
    left of the dual equations. That term is taken at its worst for y within `_REACH` times x.
    """
    doubt = np.abs(px + slope) @ (_REACH * np.maximum(np.abs(x), 1.0))
    return float(-x @ px / 2 - bz - doubt)


def run_clarabel(
    p: sparse.csc_array,
    c: Floats,
    a: sparse.csc_array,
    b: Floats,
    cones: list[Any],
    *,
    accuracy: float,
) -> Any:
    """A new solver each time, so that no answer depends on what was solved before."""
    data = (_as_lists(p), c.tolist(), _as_lists(a), b.tolist(), cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    # Refinement takes half of the time, and few problems need it.
    settings.iterative_refinement_enable = False
    solution = clarabel.DefaultSolver(*data, settings).solve()
    gap = abs(solution.obj_val - solution.obj_val_dual) / max(abs(solution.obj_val), 1.0)
    nearly = np.max([solution.r_prim, solution.r_dual, gap]) < 10 * accuracy
    verdict = str(solution.status)
    if verdict not in ("Solved", "PrimalInfeasible") and not (verdict == "AlmostSolved" and nearly):
        settings.iterative_refinement_enable = True
        solution = clarabel.DefaultSolver(*data, settings).solve()
    return solution


def _as_lists(matrix: sparse.csc_array) -> SimpleNamespace:
    """Clarabel copies its data item by item, which is several times faster from lists."""
    matrix.sum_duplicates()
    parts = {name: getattr(matrix, name).tolist() for name in ("data", "indices", "indptr")}
    return SimpleNamespace(**parts, shape=matrix.shape, nnz=matrix.nnz, has_canonical_format=True)
