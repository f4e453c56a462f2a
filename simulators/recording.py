"""Recordings in the native layout: CSV with a `time` column and one column for each point."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from difflib import get_close_matches
from itertools import chain
from math import inf, nan
from pathlib import Path

import numpy as np

from gridhelm.models.errors import InputError, Problem
from gridhelm.models.grid.site import Point, Quantity, Site
from gridhelm.simulators.steps import Reading

MAX_LINE_CHARACTERS = 1_000_000
TIME = "time"

_NO_VALUE = frozenset(["", "-", "nan", "na", "n/a", "#n/a", "null", "none"])
_NUMBER = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:e[+-]?\d+)?", re.IGNORECASE)
_STATUS = dict.fromkeys(["1", "1.0", "1,0", "true", "on", "closed"], True)
_STATUS |= dict.fromkeys(["0", "0.0", "0,0", "false", "off", "open"], False)

Warn = Callable[[str], None]


def read_recording(
    site: Site, paths: Sequence[Path], warn: Warn = lambda warning: None
) -> Iterator[Reading]:
    """The rows of files that follow one another in time, streamed. Their order does not matter."""
    latest_s = -inf
    for path in sorted(paths, key=lambda path: _first_time_s(site, path)):
        for line, reading in _readings(site, path, warn):
            if reading.time_s <= latest_s:
                previous = datetime.fromtimestamp(latest_s, UTC).isoformat()
                cause = f"times must rise, and the row before this one is at {previous}"
                raise InputError.at(f"{path}, line {line}, column {TIME}", cause)
            latest_s = reading.time_s
            yield reading


def _first_time_s(site: Site, path: Path) -> float:
    for _, reading in _readings(site, path, lambda warning: None):
        return reading.time_s
    raise InputError.at(path, "there are no rows under the header")


def _readings(site: Site, path: Path, warn: Warn) -> Iterator[tuple[int, Reading]]:
    rows = _rows(path)
    line, header = next(rows, (0, []))
    if not header:
        raise InputError.at(path, "the file is empty")
    position = _columns(site, header, f"{path}, line {line}", warn)
    time_at, columns = position[TIME], [(point, position[point.name]) for point in site.inputs]
    statuses = [(p, position[p.name]) for p in _status_points(site) if p.name in position]
    width = max(k for k, name in enumerate(header) if name) + 1
    parser = _Parser(path, warn)
    for line, cells in rows:
        if len(cells) < width or any(cells[len(header) :]):
            cause = f"the row has {len(cells)} cells, but the header has {width}"
            raise InputError.at(f"{path}, line {line}", cause)
        time_s = parser.time_s(cells[time_at], line)
        values = [parser.value(cells[k], point, line) for point, k in columns]
        switched = tuple(
            (point.subject, parser.status(cells[k], point, line) != bool(point.nominal))
            for point, k in statuses
            if cells[k].lower() not in _NO_VALUE
        )
        yield line, Reading(time_s, np.array(values, dtype=float), switched)


def _status_points(site: Site) -> list[Point]:
    return [point for point in site.points if point.quantity is Quantity.STATUS]


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers."""
    lines = _lines(path)
    head = []
    for text in lines:
        head.append(text)
        if text.strip():
            break
    delimiter = max(",;\t|", key="".join(head).count)
    reader = csv.reader(chain(head, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError.at(f"{path}, line {reader.line_num}", f"not CSV: {error}") from None


def _lines(path: Path) -> Iterator[str]:
    """Comments and a spreadsheet's `sep=` line come as empty lines, to keep the numbering."""
    try:
        if not path.is_file():
            cause = "this is not a regular file" if path.exists() else "there is no such file"
            raise InputError.at(path, cause)
        with path.open("rb") as raw:
            # It tells UTF-8, -16 and -32 apart in any text that starts with ASCII or a mark.
            encoding = json.detect_encoding(raw.peek(4)[:4])
            text = io.TextIOWrapper(raw, encoding, errors="replace")
            while line := text.readline(MAX_LINE_CHARACTERS + 1):
                if "\0" in line:
                    raise InputError.at(path, "this is not a text file")
                if len(line) > MAX_LINE_CHARACTERS:
                    raise InputError.at(path, f"a line has over {MAX_LINE_CHARACTERS} characters")
                yield "\n" if line.startswith(("#", "sep=", "\x1a")) else line
    except OSError as error:
        raise InputError.at(path, f"cannot be read: {error.strerror}") from None


def _columns(site: Site, header: list[str], place: str, warn: Warn) -> dict[str, int]:
    """Where the time, each input and any status are. Letter case counts only where it must."""
    known = {point.name.casefold() for point in site.points} | {TIME, ""}
    others = [name for name in header if name.casefold() not in known]
    positions, problems = {}, []
    optional = dict.fromkeys(point.name for point in _status_points(site))
    for wanted in (TIME, *(point.name for point in site.inputs), *optional):
        found = [k for k, name in enumerate(header) if name == wanted] or [
            k for k, name in enumerate(header) if name.casefold() == wanted.casefold()
        ]
        if len(found) > 1:
            problems.append(Problem(place, f"the column {wanted} appears {len(found)} times"))
        elif found:
            positions[wanted] = found[0]
        elif wanted not in optional:
            hint = "".join(f"; is it {name!r}?" for name in get_close_matches(wanted, others, 1))
            problems.append(Problem(place, f"the header has no column {wanted}{hint}"))
    if problems:
        raise InputError(problems)
    if others:
        warn(f"{place}: not points of {site.name}, so ignored: {', '.join(map(repr, others[:10]))}")
    return positions


class _Parser:
    """Reads the cells of one file, and warns once for each column in which it had to assume."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self._path, self._warn = path, warn
        self._warned: set[str] = set()
        self._decimal_mark = ""
        self._has_offsets: bool | None = None

    def time_s(self, cell: str, line: int) -> float:
        try:
            moment = datetime.fromisoformat(cell.upper())
            if not 1900 <= moment.year < 9000:
                raise ValueError
        except ValueError:
            raise self._error(line, TIME, cell, "a time like 2026-01-31T10:00:00+01:00") from None
        has_offset = moment.tzinfo is not None
        if self._has_offsets not in (None, has_offset):
            raise self._error(line, TIME, cell, "like the rows above: give all times an offset")
        self._has_offsets = has_offset
        if not has_offset:
            self._note(line, TIME, "times without an offset are taken as UTC")
            moment = moment.replace(tzinfo=UTC)
        return moment.timestamp()

    def value(self, cell: str, point: Point, line: int) -> float:
        if not (number := _NUMBER.fullmatch(cell)):
            if cell.lower() in _NO_VALUE:
                return nan
            raise self._error(line, point.name, cell, f"a plain number in {point.unit}")
        if mark := number[1] or number[2]:
            # With both marks in one file, one of them may be a thousands separator.
            self._decimal_mark = self._decimal_mark or mark
            if mark != self._decimal_mark:
                expected = f"written with the decimal mark {self._decimal_mark!r} used before it"
                raise self._error(line, point.name, cell, expected)
        value = float(cell.replace(",", "."))
        if point.minimum <= value <= point.maximum and abs(value) < inf:
            return value
        span = f"{point.minimum:g} to {point.maximum:g} {point.unit}"
        self._note(line, point.name, f"{value:g} is outside {span}; such values count as gaps")
        return nan

    def status(self, cell: str, point: Point, line: int) -> bool:
        if cell.lower() not in _STATUS:
            raise self._error(line, point.name, cell, "1 for in service or 0 for out")
        return _STATUS[cell.lower()]

    def _error(self, line: int, column: str, cell: str, expected: str) -> InputError:
        place = f"{self._path}, line {line}, column {column}"
        return InputError.at(place, f"{cell[:40]!r} is not {expected}")

    def _note(self, line: int, column: str, remark: str) -> None:
        if column not in self._warned:
            self._warned.add(column)
            self._warn(f"{self._path}, line {line}, column {column}: {remark}")
