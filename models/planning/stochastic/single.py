"""Every scenario in one conic program."""

import numpy as np
from scipy import sparse

from gridhelm.models.conic.form import ConicForm
from gridhelm.models.planning.stochastic.problem import Solution, TwoStage, usable

MOST_VARIABLES = 1_500_000


def variables(problem: TwoStage) -> int:
    return sum(len(block.wind) * len(block.form.c) for block in problem.blocks)


def solve_stacked(problem: TwoStage) -> Solution:
    # Weights near one keep Clarabel's tolerances as meaningful as for one scenario.
    scale = problem.size / len(problem.low)
    answer = usable(_stacked(problem, scale).solve(np.zeros(0)), "the scenarios together")
    lower = min(answer.bound, answer.value)
    return Solution(problem.first_stage(answer), lower / scale, answer.value / scale)


def _stacked(problem: TwoStage, scale: float) -> ConicForm:
    (periods, size), (ranges, limits) = problem.low.shape, problem.first_stage_rows()
    p, c, constant = [sparse.csc_array((periods * size,) * 2)], [np.zeros(periods * size)], 0.0
    ties, a, b, cones = [], [], [limits], [("NonnegativeConeT", len(limits))]
    for block in problem.blocks:
        form, weight, count = block.form, scale * block.probability, len(block.wind)
        own = sparse.eye_array(size, periods * size, k=block.period * size)
        p.append(sparse.kron(sparse.diags_array(weight), form.p, format="csc"))
        c.append(np.kron(weight, form.c))
        constant += weight.sum() * form.constant
        ties += [form.by_given[:, :size] @ own] * count
        a.append(sparse.kron(sparse.eye_array(count), form.a, format="csc"))
        b.append((form.b - block.wind @ form.by_given[:, size:].T).ravel())
        cones += form.cones * count
    whole = sparse.block_array([[ranges, None], [sparse.vstack(ties), sparse.block_diag(a)]])
    return ConicForm(
        p=sparse.csc_array(sparse.block_diag(p)),
        c=np.concatenate(c),
        constant=constant,
        a=sparse.csc_array(whole),
        b=np.concatenate(b),
        by_given=sparse.csc_array((whole.shape[0], 0)),
        cones=tuple(cones),
    )
