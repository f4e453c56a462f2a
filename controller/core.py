"""The control core: a snapshot and a time go in, a decision comes out. No I/O, no clock."""

from dataclasses import dataclass

import numpy as np

from gridhelm.controller.decision import Decision, Lookup, Mode, Snapshot
from gridhelm.controller.fallback import fallback_setpoints
from gridhelm.controller.modes import Finding, Modes
from gridhelm.controller.ramp import Ramp
from gridhelm.controller.targets import Targets
from gridhelm.controller.verifier import Verifier
from gridhelm.lookup.rows import Row
from gridhelm.lookup.table import Table
from gridhelm.models.arrays import Floats
from gridhelm.models.flow.security import Verdict
from gridhelm.models.grid.site import Site
from gridhelm.models.grid.site_model import SiteModel

_MOST_NAMED_POINTS = 5


@dataclass(frozen=True, eq=False)
class _Step:
    """What a cycle found. `verdict` is the exact check of exactly these setpoints."""

    finding: Finding
    setpoints: Floats | None
    reason: str
    verdict: Verdict | None = None
    lookup: Lookup = Lookup.NOT_ASKED
    settled: bool = True
    solve_for: Floats | None = None


class Core:
    """Decides for one site, on the understanding that every decision is published.

    A setpoint moves by at most its ramp, times `speed`, for the time since the last decision;
    a pause counts for no more than `ramp_window_s`. With no table, every target is solved.
    """

    def __init__(
        self,
        site: Site,
        table: Table | None,
        *,
        speed: float = 1.0,
        ramp_window_s: float | None = None,
    ) -> None:
        self._model = model = SiteModel(site)
        self._targets = Targets(model, table)
        self._verifier = Verifier(model)
        self._ramp = Ramp(model, speed, ramp_window_s or site.timing.valid_for_s)
        self._modes = Modes(site.timing.hold_for_s)

    def accept(self, row: Row) -> None:
        """Take the answer to a decision's `solve_for`."""
        self._targets.accept(row)

    def decide(self, snapshot: Snapshot, now_s: float) -> Decision:
        ramp, inputs = self._ramp, snapshot.inputs
        ramp.advance(now_s)
        if ramp.last is None and snapshot.read_back is not None:
            ramp.last = self._model.rounded(snapshot.read_back)
        if inputs is None:
            step = _Step(Finding.NOTHING_SECURE, ramp.last, _stale(snapshot.stale))
        else:
            step = self._step(inputs, now_s)
        mode = self._modes.advance(step.finding, now_s)
        if mode is Mode.SAFE:
            step = self._falling_back(step)
        ramp.last = step.setpoints
        return self._decision(mode, step, inputs)

    def _step(self, inputs: Floats, now_s: float) -> _Step:
        """Towards the first target that passes the exact check."""
        lookup, why = Lookup.MISS, "the table has no rows near this state"
        for target, source in self._targets.candidates(inputs, now_s):
            goal, verdict = self._verifier.goal(inputs, target)
            if verdict.secure:
                self._targets.forget_failure()
                return self._towards(inputs, goal, verdict, source)
            if source is Lookup.HIT and lookup is Lookup.MISS:
                lookup, why = Lookup.REJECTED, f"the table's target fails: {verdict.reason}"
        if self._targets.failure:
            why = f"no secure solution: {self._targets.failure}"
        solve_for = inputs if self._targets.worth_solving(inputs, now_s) else None
        return self._holding(inputs, why, lookup, solve_for)

    def _towards(self, inputs: Floats, goal: Floats, at_goal: Verdict, lookup: Lookup) -> _Step:
        """The longest step that is secure. If none is, a secure state is not given up for one."""
        finding, source = Finding.TABLE_STEP, "the table's target"
        if lookup is not Lookup.HIT:
            finding, source = Finding.SOLVED_STEP, "the solved target"
        fastest = self._ramp.fastest(goal)
        if fastest is goal:
            return _Step(finding, goal, f"at {source}", at_goal, lookup)
        verdict = self._verifier.verify(inputs, fastest)
        if verdict.secure:
            return _Step(finding, fastest, f"ramping to {source}", verdict, lookup, settled=False)
        straight = self._ramp.straight(goal)
        if (on_line := self._verifier.verify(inputs, straight)).secure:
            return _Step(finding, straight, f"ramping to {source}", on_line, lookup, settled=False)
        held = self._holding(inputs, f"the way to {source} fails: {on_line.reason}", lookup, None)
        if held.finding is Finding.LAST_STILL_SECURE:
            return held
        reason = f"ramping to {source}; meanwhile {verdict.reason}"
        return _Step(Finding.INSECURE_STEP, fastest, reason, verdict, lookup, settled=False)

    def _holding(self, inputs: Floats, why: str, lookup: Lookup, solve_for: Floats | None) -> _Step:
        last = self._ramp.last
        verdict = None if last is None else self._verifier.verify(inputs, last)
        secure = verdict is not None and verdict.secure
        finding = Finding.LAST_STILL_SECURE if secure else Finding.NOTHING_SECURE
        return _Step(finding, last, why, verdict, lookup, solve_for=solve_for)

    def _falling_back(self, held: _Step) -> _Step:
        if held.setpoints is None:
            return held
        goal = fallback_setpoints(self._model, held.setpoints)
        setpoints = self._ramp.straight(goal)
        settled = np.array_equal(setpoints, goal)
        return _Step(
            held.finding, setpoints, held.reason, None, held.lookup, settled, held.solve_for
        )

    def _decision(self, mode: Mode, step: _Step, inputs: Floats | None) -> Decision:
        model, verdict = self._model, step.verdict
        verified = verdict is not None and verdict.secure
        available_mw = curtailed_mw = losses_mw = None
        if inputs is not None:
            available = model.available_mw(inputs)
            available_mw = float(available.sum())
            if step.setpoints is not None:
                withheld = available - step.setpoints[model.wind_channels]
                curtailed_mw = float(np.maximum(withheld, 0.0).sum())
        if verdict is not None and verdict.present is not None:
            losses_mw = verdict.present.losses * model.network.base_mva
        return Decision(
            mode=mode,
            verified=verified,
            setpoints=step.setpoints,
            margin=model.site.margin if verified else None,
            reason=step.reason,
            lookup=step.lookup,
            settled=step.settled,
            solve_for=step.solve_for,
            available_mw=available_mw,
            curtailed_mw=curtailed_mw,
            losses_mw=losses_mw,
        )


def _stale(points: tuple[str, ...]) -> str:
    others = len(points) - _MOST_NAMED_POINTS
    named = ", ".join(points[:_MOST_NAMED_POINTS]) + (f" and {others} more" if others > 0 else "")
    return f"no fresh telemetry for {named}" if points else "no fresh telemetry"
