"""Named numeric columns of a file of measurements, with their times."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.errors import InputError
from gridhelm.models.wind.csv_rows import CsvRows, Row, is_number, read_rows

_TIMES = ("time", "timestamp", "datetime", "date and time", "date")
_CALENDAR = ("year", "month", "day", "period")  # a day's periods count from 1
_DAY_S = 86_400


@dataclass(frozen=True, slots=True, eq=False)
class Measurements:
    """Gaps are NaN. Times are Unix seconds, and empty if they were not asked for."""

    times_s: Floats
    columns: dict[str, Floats]


def read_measurements(path: Path, names: Sequence[str] = (), *, timed: bool = True) -> Measurements:
    """The named columns, or else all that hold numbers."""
    rows = read_rows(path)
    header = rows.header[1]
    if all(map(is_number, header)):
        raise InputError.at(path, "the first row must name the columns")
    names = names or [
        name
        for k, name in enumerate(header)
        if name
        and name.casefold() not in (*_TIMES, *_CALENDAR)
        and any(is_number(cells[k]) for _, cells in rows.body)
    ]
    positions = {name: _position(rows, name) for name in names}
    columns = {
        name: np.array([rows.number(row, k) for row in rows.body]) for name, k in positions.items()
    }
    return Measurements(_times_s(rows) if timed else np.empty(0), columns)


def _position(rows: CsvRows, name: str) -> int:
    line, header = rows.header
    found = [k for k, cell in enumerate(header) if cell.casefold() == name.casefold()]
    if len(found) != 1:
        cause = f"{len(found) or 'no'} columns are named {name!r} among {str(header)[:300]}"
        raise InputError.at(f"{rows.path}, line {line}", cause)
    return found[0]


def _times_s(rows: CsvRows) -> Floats:
    header = [name.casefold() for name in rows.header[1]]
    if set(_CALENDAR) <= set(header):
        columns = [header.index(name) for name in _CALENDAR]
        midnights_s, periods = np.array([_day_and_period(rows, r, columns) for r in rows.body]).T
        return np.asarray(midnights_s + (periods - 1) * _DAY_S / periods.max())
    for name in _TIMES:
        if name in header:
            return np.array([_time_s(rows, row, header.index(name)) for row in rows.body])
    raise InputError.at(rows.path, "needs a column time, or Year, Month, Day and Period")


def _day_and_period(rows: CsvRows, row: Row, columns: list[int]) -> tuple[float, int]:
    try:
        year, month, day, period = (int(rows.number(row, k)) for k in columns)
        if 1 <= period <= _DAY_S:
            return datetime(year, month, day, tzinfo=UTC).timestamp(), period
    except (ValueError, OverflowError):
        pass
    raise InputError.at(f"{rows.path}, line {row[0]}", "Year, Month, Day and Period are no time")


def _time_s(rows: CsvRows, row: Row, column: int) -> float:
    try:
        moment = datetime.fromisoformat(row[1][column].upper())
    except ValueError:
        raise rows.error(row, column, "is not a time like 2026-01-31T10:00:00+01:00") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
