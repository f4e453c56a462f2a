"""One line of CSV for each step, written as the run goes."""

import csv
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from math import isfinite
from typing import TextIO

from gridhelm.models.grid.site import Site
from gridhelm.simulators.results import StepResult

# Where the list separator is a semicolon, a spreadsheet starts a new cell after each of those.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")
_STANDING = ("time", "duration_s", "mode", "verified")
_JUDGED = ("secure", "wind_delivered_mw", "wind_curtailed_mw", "losses_mw", "breach")
_DETAILS = ("wind_available_mw", "ac_lowest_pu", "ac_highest_pu", "dc_lowest_pu", "dc_highest_pu")
_REMARKS = ("transient", "alarms", "switched", "reason")


class StepCsv:
    def __init__(self, file: TextIO, site: Site, baselines: Sequence[str] = ()) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        own = [*_STANDING, *_JUDGED, *_DETAILS, *_REMARKS]
        own += [f"{name}_{column}" for name in baselines for column in _JUDGED]
        channels = [channel.name for channel in site.channels]
        taken = {*own, *channels}
        inputs = [f"{p.name} (input)" if p.name in taken else p.name for p in site.inputs]
        self._writer.writerow(map(as_text, [*own, *inputs, *channels]))

    def add(self, result: StepResult, baselines: Mapping[str, StepResult]) -> None:
        step, control = result.step, result.control
        alarms = " ".join(dict.fromkeys(condition.name for condition in control.conditions))
        remarks = result.transient, alarms, " ".join(sorted(result.switched)), control.reason
        self._writer.writerow(
            [
                datetime.fromtimestamp(step.time_s, UTC).isoformat(),
                _number(step.duration_s),
                control.mode,
                int(control.verified),
                *_judged(result),
                *map(_number, (result.available_mw, *result.voltage_range_pu)),
                *map(as_text, remarks),
                *(cell for other in baselines.values() for cell in _judged(other)),
                *map(_number, result.inputs.tolist() + result.setpoints.tolist()),
            ]
        )


def as_text(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would take for a formula."""
    return _FORMULA.sub("'", text)


def _judged(result: StepResult) -> list[object]:
    power_mw = result.delivered_mw, result.curtailed_mw, result.losses_mw
    return [int(not result.breach), *map(_number, power_mw), as_text(result.breach)]


def _number(value: float) -> str:
    return f"{round(value, 6) + 0.0:.15g}" if isfinite(value) else ""
