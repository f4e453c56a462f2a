"""The default method, which solves far fewer problems than there are scenarios.

Scenarios are merged into cells, and the stacked problem at the cells' mean winds gives a first
stage and a lower bound. Envelopes give that first stage's cost from above. While the bounds are
apart, the cells over which the cost bends most are split.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gridhelm.models.arrays import Floats, Indices
from gridhelm.models.planning.stochastic.cuts import solve_winds
from gridhelm.models.planning.stochastic.envelope import Envelope
from gridhelm.models.planning.stochastic.problem import Solution, TwoStage, allowance
from gridhelm.models.planning.stochastic.single import MOST_VARIABLES, solve_stacked, variables
from gridhelm.models.planning.stochastic.work import Work

_FIRST_SOLVES = 12  # of each block
_GROWTH = 0.6  # further solves in a pass, as a share of those so far
_NEGLIGIBLE = 0.1  # of the allowance
_MORE_CELLS = 4  # a round may add this many, and twice as many as there are


@dataclass(frozen=True)
class Span:
    """Bounds on the expected cost of one first stage."""

    low: float
    high: float


def solve_by_convexity(problem: TwoStage, start: Solution, gap: float, work: Work) -> Solution:
    """`start` is the solution at each block's mean wind."""
    if problem.size == len(problem.blocks):
        work.solves += problem.size
        work.bounded(start.lower, start.upper)
        return start
    cells = [[np.arange(len(block.wind))] for block in problem.blocks]
    best, merged, hurried = replace(start, upper=np.inf), start, True
    while True:
        allowed = allowance(gap, best.lower)
        enough = _enough(best.lower, allowed, hurried=hurried)
        span, envelopes = _enclose(problem, merged.first_stage, allowed, enough, work)
        if span.high < best.upper:
            best = Solution(merged.first_stage, min(best.lower, span.high), span.high)
        work.bounded(best.lower, best.upper)
        if best.within(gap):
            return best
        finer = [
            _split(e, own, allowed / len(cells)) for e, own in zip(envelopes, cells, strict=True)
        ]
        blocks = tuple(b.merged(own) for b, own in zip(problem.blocks, finer, strict=True))
        coarse = replace(problem, blocks=blocks)
        if sum(map(len, finer)) == sum(map(len, cells)) or variables(coarse) > MOST_VARIABLES:
            if not hurried:
                return best
            hurried = False
            continue
        cells, merged = finer, work.run(solve_stacked, [(coarse,)])[0]
        work.solves += coarse.size
        if coarse.size == problem.size:
            work.bounded(merged.lower, merged.upper)
            return merged
        best = replace(best, lower=min(max(best.lower, merged.lower), best.upper))


def expected_cost(problem: TwoStage, first_stage: Floats, gap: float, work: Work) -> Span:
    def enough(span: Span) -> bool:
        return span.high - span.low <= allowance(gap, span.low)

    return _enclose(problem, first_stage, allowance(gap, 0.0), enough, work)[0]


def _enough(lower: float, allowed: float, *, hurried: bool) -> Callable[[Span], bool]:
    """Solves end once the gap is proved, or once finer cells would gain more than they would."""

    def enough(span: Span) -> bool:
        beyond = span.low - lower > allowed / 2 and span.high - span.low < 4 * (span.low - lower)
        return span.high - lower <= allowed or (hurried and beyond)

    return enough


def _enclose(
    problem: TwoStage,
    first_stage: Floats,
    allowed: float,
    enough: Callable[[Span], bool],
    work: Work,
) -> tuple[Span, list[Envelope]]:
    envelopes = [Envelope(block) for block in problem.blocks]
    negligible, solved = _NEGLIGIBLE * allowed / len(problem.low), 0
    chosen = [(e, spread(e.block.wind, _FIRST_SOLVES)) for e in envelopes]
    while True:
        winds = [e.block.wind[own] for e, own in chosen]
        for k, (e, own) in enumerate(chosen):
            if not solved and len(own) < len(e.block.wind):  # no scenario has less wind than this
                winds[k] = np.vstack([winds[k], e.block.wind.min(axis=0)])
        requests = [(e.block, wind) for (e, _), wind in zip(chosen, winds, strict=True)]
        for (e, own), cuts in zip(chosen, solve_winds(work, first_stage, requests), strict=True):
            e.add(cuts, own, negligible)
        solved += sum(map(len, winds))
        low = sum(e.below @ e.block.probability for e in envelopes)
        high = sum(e.above @ e.block.probability for e in envelopes)
        span = Span(float(min(low, high)), float(high))
        chosen = _most_doubtful(envelopes, int(_GROWTH * solved) + 1)
        if enough(span) or not chosen:
            return span, envelopes


def spread(wind: Floats, count: int) -> Indices:
    """Scenarios at even ranks of total wind, from the calmest to the windiest."""
    ranks = np.unique(np.linspace(0, len(wind) - 1, min(count, len(wind))).round().astype(np.intp))
    return np.argsort(wind.sum(axis=1), kind="stable")[ranks]


def _most_doubtful(envelopes: list[Envelope], count: int) -> list[tuple[Envelope, Indices]]:
    """Drawn in proportion to their doubt, since the very worst are all each other's neighbours."""
    doubts = np.concatenate([e.doubts for e in envelopes])
    urgency = doubts / np.random.default_rng(count).exponential(size=len(doubts))
    taken = np.zeros(len(doubts), dtype=bool)
    taken[np.argsort(-urgency)[:count]] = True
    parts = np.split(taken & (doubts > 0), np.cumsum([len(e.below) for e in envelopes])[:-1])
    return [
        (e, np.flatnonzero(part)) for e, part in zip(envelopes, parts, strict=True) if part.any()
    ]


def _split(envelope: Envelope, cells: list[Indices], allowed: float) -> list[Indices]:
    bends = [(*_bend(envelope, cell), cell) for cell in cells]
    for added in range(_MORE_CELLS + 2 * len(cells)):
        bends.sort(key=lambda bend: bend[0])
        if bends[-1][0] <= 0 or (added and sum(bend[0] for bend in bends) < allowed / 2):
            break
        _, side, cell = bends.pop()
        bends += [(*_bend(envelope, half), half) for half in (cell[side > 0], cell[side <= 0])]
    return [cell for *_, cell in bends]


def _bend(envelope: Envelope, cell: Indices) -> tuple[float, Floats]:
    """About what merging the cell hides, and each scenario's place across the sharpest bend.

    For a convex cost, the covariance of slope and wind is at least what the mean hides.
    """
    probability, wind = envelope.block.probability[cell], envelope.block.wind[cell]
    offset = wind - probability @ wind / probability.sum()
    covariance = (probability * envelope.slopes[cell].T) @ offset
    side = offset @ np.linalg.svd(covariance)[0][:, 0]
    divisible = side.min() <= 0 < side.max()
    return float(np.trace(covariance)) if divisible else 0.0, side
