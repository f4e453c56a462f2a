"""Rounds of conic solves that end on the exact equations.

The plain relaxation gives a lower bound and a first point. Each round then replaces every
relation by its convex stand-in at the last point, and adjusts the weights and the damping.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.conic.program import Answer, Point, Program
from gridhelm.models.conic.relations import MAX_WEIGHT, Feedback, Rows
from gridhelm.models.studies.results import Status

_LEAST_DAMPING, _MOST_DAMPING = 0.003, 1e3
_VOLTAGE_SHARE = 0.1  # of the damping, for each squared voltage


@dataclass(frozen=True, kw_only=True)
class Effort:
    """When to stop."""

    error_pu: float = 1e-5  # of any one relation
    progress: float = 1e-6  # what a round may still gain, as a share of the objective
    accuracy: float = 1e-8  # Clarabel's tolerances
    rounds: int = 100
    patience: int = 4  # rounds at the highest weight that may pass without a smaller error


@dataclass(frozen=True, eq=False)
class Linearisation:
    """All that one round hands to the next."""

    point: Point
    weights: tuple[Floats, ...]
    damping: float = _LEAST_DAMPING


@dataclass(frozen=True, eq=False)
class Outcome:
    """When solved, the problem's variables and constraints hold their values and multipliers."""

    status: Status
    rounds: int
    reason: str = ""
    objective: float | None = None
    lower_bound: float | None = None
    linearisation: Linearisation | None = None  # a start for a problem with near conditions


def solve(
    program: Program,
    effort: Effort,
    is_exact: Callable[[], bool],
    start: Linearisation | None = None,
) -> Outcome:
    """`is_exact` judges the loaded solution by the exact equations, and has the last word.

    With a `start`, the relaxation is skipped and there is no lower bound.
    """
    if start is not None:
        return _run_rounds(program, effort, is_exact, start)
    relaxed = program.solve([r.relaxed() for r in program.relations], accuracy=effort.accuracy)
    if relaxed.infeasible or not np.isfinite(relaxed.x).all() or "Dual" in relaxed.verdict:
        return _failure(relaxed, 0)
    bound = None
    if relaxed.usable:
        gap = max(relaxed.objective - relaxed.dual_bound, 0.0)
        bound = program.load(relaxed) - gap * program.price
    outcome = _run_rounds(program, effort, is_exact, _first_linearisation(program, relaxed.point))
    return replace(outcome, lower_bound=bound)


def _first_linearisation(program: Program, point: Point) -> Linearisation:
    weights = tuple(np.full(len(r.size), r.first_weight) for r in program.relations)
    return Linearisation(point, weights)


@dataclass(frozen=True, eq=False)
class _Round:
    answer: Answer
    feedback: list[Feedback]
    error: float
    worst: str  # the element with that error
    step: Floats  # of the damped values
    restraint: float  # what the penalties charged for leaving the last point

    @property
    def broken(self) -> bool:
        return any(item.broken.any() for item in self.feedback)

    @property
    def at_highest_weight(self) -> bool:
        return any((item.weight[item.broken] >= MAX_WEIGHT).any() for item in self.feedback)


def _run_rounds(
    program: Program, effort: Effort, is_exact: Callable[[], bool], around: Linearisation
) -> Outcome:
    last: _Round | None = None
    least_error, stalled, setbacks = np.inf, 0, 0
    for count in range(1, effort.rounds + 1):
        this = _one_round(program, effort, around)
        if not this.answer.usable:
            setbacks += 1
            if this.answer.infeasible or setbacks > effort.patience:
                return _failure(this.answer, count)
            around = replace(around, damping=10 * around.damping)
            continue
        allowance = effort.progress * max(abs(this.answer.objective), 1.0)
        if this.error <= effort.error_pu and this.restraint <= allowance:
            objective = program.load(this.answer)
            if is_exact():
                onward = _next_linearisation(program, this, _LEAST_DAMPING)
                return Outcome(Status.SOLVED, count, objective=objective, linearisation=onward)
        if this.at_highest_weight:
            stalled = stalled + 1 if this.error > 0.9 * least_error else 0
            least_error = min(least_error, this.error)
            if stalled >= effort.patience:
                return _stalled(this, effort, count)
        damping = _next_damping(around.damping, this, last, effort) if last else around.damping
        around, last = _next_linearisation(program, this, damping), this
    detail = f"; the largest error is {last.error:.2g} pu, in {last.worst}" if last else ""
    return Outcome(Status.NOT_CONVERGED, effort.rounds, f"{effort.rounds} rounds passed{detail}")


def _one_round(program: Program, effort: Effort, around: Linearisation) -> _Round:
    relations, centre = program.relations, around.point.damped
    rows = [
        relation.near(point, weight)
        for relation, point, weight in zip(
            relations, around.point.arguments, around.weights, strict=True
        )
    ]
    answer = program.solve(
        rows, accuracy=effort.accuracy, damping=_VOLTAGE_SHARE * around.damping, centre=centre
    )
    step = answer.point.damped - centre
    feedback: list[Feedback] = []
    error, worst, restraint = 0.0, "", _VOLTAGE_SHARE * around.damping * float(step @ step) / 2
    for k, relation in enumerate(relations if answer.usable else ()):
        point, errors = answer.point.arguments[k], relation.error(answer.point.arguments[k])
        broken = relation.slack(point, rows[k]) > effort.error_pu
        feedback.append(Feedback(point, around.weights[k], answer.forces[k], broken))
        restraint += _charge(rows[k], point)
        if errors.max() > error:
            error, worst = float(errors.max()), relation.names[int(errors.argmax())]
    return _Round(answer, feedback, error, worst, step, restraint)


def _charge(rows: Rows, point: Floats) -> float:
    return float((rows.cost * point).sum() + rows.fixed_cost.sum())


def _next_damping(damping: float, this: _Round, last: _Round, effort: Effort) -> float:
    """More when the steps swing back and forth without shrinking, less when they creep one way."""
    along = float(this.step @ last.step) / max(float(last.step @ last.step), 1e-30)
    worse = not (this.broken or last.broken) and this.error > last.error > effort.error_pu
    if along < -0.4 or (worse and along < 0.4):
        return min(4 * damping, _MOST_DAMPING)
    return max(damping / 3, _LEAST_DAMPING) if along > 0.5 else damping


def _next_linearisation(program: Program, this: _Round, damping: float) -> Linearisation:
    weights = tuple(
        relation.reweighted(feedback, damping)
        for relation, feedback in zip(program.relations, this.feedback, strict=True)
    )
    return Linearisation(this.answer.point, weights, damping)


def _stalled(this: _Round, effort: Effort, rounds: int) -> Outcome:
    """An error near the tolerance may be the solver's own, and proves nothing about the grid."""
    where = f"{this.error:.2g} pu remains in {this.worst}"
    if this.error < 30 * effort.error_pu:
        return Outcome(Status.NOT_CONVERGED, rounds, f"the rounds stalled: an error of {where}")
    reason = f"no dispatch near the relaxed one keeps the limits: an error of {where}"
    return Outcome(Status.INFEASIBLE, rounds, reason)


def _failure(answer: Answer, rounds: int) -> Outcome:
    if answer.infeasible:
        reason = "no dispatch keeps the limits, even with the equations relaxed"
        return Outcome(Status.INFEASIBLE, rounds, reason)
    if "DualInfeasible" in answer.verdict:
        return Outcome(Status.NOT_CONVERGED, rounds, "the objective falls without limit")
    return Outcome(Status.NOT_CONVERGED, rounds, f"Clarabel stopped with {answer.verdict}")
