"""When a log's orders came, in its system's unit: from dates, or from the time elapsed."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polling_env.errors import InputError
from polling_env.files.cells import Cell, Unreadable, cell_text, is_amount
from polling_env.files.dates import DATE_ORDERS, is_date, read_moments
from polling_env.files.headings import read_heading, title_units
from polling_env.files.options import ReadOptions, Remarks, flag
from polling_env.files.quantities import Quantity, column_quantity
from polling_env.files.reading import quoted
from polling_env.files.table import Table
from polling_env.files.units import UNITS, Converter
from polling_env.files.working_time import WorkingTime, read_working_time
from polling_env.model.arrivals import Calendar
from polling_env.model.system import PollingSystem

_ENOUGH = 20  # orders, for a long silence to mean anything
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")


class OrderTimes(NamedTuple):
    times: np.ndarray
    duration: float
    calendar: Calendar | None


class OrderClock:
    """Reads a log's column `date`, its column `clock`, or both together."""

    def __init__(self, options: ReadOptions, date_order: str | None, working: str | None) -> None:
        if date_order not in (None, *DATE_ORDERS):
            raise InputError(f"--date-order is dmy, mdy or ymd, not {date_order!r:.60}")
        self._options, self._date_order, self._has_working_time = options, date_order, bool(working)
        self._working = WorkingTime() if working is None else read_working_time(working)
        hours = self._working.hours
        self._lengths = {"day": hours, "week": hours * sum(self._working.days)}

    def read(
        self, table: Table, at: Mapping[str, int], system: PollingSystem, remarks: Remarks
    ) -> OrderTimes:
        """Each row's time, from the log's start."""
        columns = [at[key] for key in ("date", "clock") if key in at]
        first = table.rows[0][1][columns[0]]
        if is_amount(first) and not holds_date(first) and len(columns) == 1:
            found = self._elapsed(table, columns[0], system, remarks)
        else:
            found = self._dated(table, columns, system, remarks)
        gaps = np.diff(np.sort(found.times))
        if len(gaps) >= _ENOUGH and gaps.max() > found.duration / 2 > 0:
            row = table.rows[np.argsort(found.times)[gaps.argmax() + 1]]
            remarks.doubts.append(
                f"no order comes for most of its time, up to {table.place(row)}; is a date wrong?"
            )
        return found

    def _dated(
        self, table: Table, columns: list[int], system: PollingSystem, remarks: Remarks
    ) -> OrderTimes:
        if "date" in self._options.units:
            raise InputError("--unit date is for times that are plain numbers, and these are dates")
        if (hour := self._hour(system)) is None:
            raise InputError(
                f"the log has dates, so {system.name} needs a known unit of time: add --time-unit "
                'for a table, or a line such as time_unit = "h" to a TOML file'
            )
        for unit, length in self._lengths.items():
            if not math.isclose(given := self._options.hours_per.get(unit, length), length):
                raise InputError(
                    f"--hours-per gives a {unit} {given:g} hours, but the log's has {length:g}; "
                    "say when the machine runs, as in --working-time 'mon-fri 8:00-16:00'"
                )
        moments = read_moments(
            _texts(table, columns),
            self._date_order,
            lambda i: table.place(table.rows[i], columns[0]),
        )
        hours, days, first_day = self._working.elapsed(moments)
        ends = (np.datetime64(int(day), "D") for day in (moments.days.min(), moments.days.max()))
        remarks.notes.append("it covers the whole days from {} to {}".format(*ends))
        if not moments.has_clock:
            remarks.doubts.append("it has no times of day, so a day's orders all come at its start")
        day = self._working.hours * hour
        calendar = Calendar(day, self._working.hours, sum(self._working.days), first_day)
        return OrderTimes(np.minimum(hours * hour, days * day), days * day, calendar)

    def _hour(self, system: PollingSystem) -> float | None:
        """An hour in the system's unit, if that has a known length."""
        unit, lengths = UNITS.get((system.time_unit or "").casefold()), self._all_lengths()
        if unit is None or (unit in ("shift", "month", "year") and unit not in lengths):
            return None
        return Converter(unit, lengths).time(1.0, "h")

    def _all_lengths(self) -> dict[str, float]:
        return self._lengths | dict(self._options.hours_per)

    def _elapsed(
        self, table: Table, column: int, system: PollingSystem, remarks: Remarks
    ) -> OrderTimes:
        if self._has_working_time or self._date_order:
            raise InputError("--working-time and --date-order are for dates, and these are numbers")
        titles, option = title_units(table.title_texts), self._options.units.get("date")
        number = table.number_reader([column])
        quantity = column_quantity(table, column, "date", False, number, titles, option)
        measures = [quantity.read(table, row, column) for row in table.rows]
        self._settle(quantity, system)
        times, hour = (
            np.array([quantity.value(measure) for measure in measures]),
            self._hour(system),
        )
        if not 0 < times.max() < math.inf:
            raise InputError(f"the times under {quantity.label} must span a time above 0")
        day = hour and hour * self._all_lengths()["day"]
        is_late = len(times) > 1 and times.min() > 2 * np.ptp(times)
        heading = read_heading(table.headings[column]).plain
        if not quantity.met and (is_late or re.search("date|stamp", heading)):
            raise InputError(
                f"{quantity.label} holds numbers such as {times[0]:.10g}. If they are a "
                f"spreadsheet's dates or Unix times, add {flag('unit', 'date', 'day')} or "
                f"{flag('unit', 'date', 's')}; if they are times elapsed, give their unit so"
            )
        if is_late:
            times -= day * (times.min() // day) if day else times.min()
            remarks.notes.append("its times are counted from the day of its first order")
        calendar = Calendar(day, self._all_lengths()["day"], 7, 0) if day else None
        return OrderTimes(times, float(times.max()), calendar)

    def _settle(self, quantity: Quantity, system: PollingSystem) -> None:
        """Numbers with no unit are in the system's."""
        unit = UNITS.get((system.time_unit or "").casefold())
        if quantity.met and unit is None:
            raise InputError(
                f"{quantity.label} has a unit of time, but {system.name} has none: add --time-unit "
                'for a table, or a line such as time_unit = "h" to a TOML file'
            )
        if unit:
            assumed = quantity.choose([unit]) if quantity.has_bare else unit
            quantity.settle(assumed, Converter(unit, self._all_lengths()))


def holds_date(cell: Cell) -> bool:
    """Whether a cell is a date, with a time of day or without."""
    if isinstance(cell, Unreadable):
        return bool(cell.date)
    return is_date(re.sub(r"\d?\d:.*", "", cell_text(cell)))


def _texts(table: Table, columns: list[int]) -> list[str]:
    """Each row's date and time of day as one text."""

    def text(cell: Cell) -> str:
        return cell.date if isinstance(cell, Unreadable) and cell.date else cell_text(cell)

    parts = [
        [c if type(c := row[1][i]) is str else table.read(row, i, text) for row in table.rows]
        for i in columns
    ]
    if len(parts) == 1:
        return parts[0]
    joined = []
    for row, date, clock in zip(table.rows, *parts, strict=True):
        if ":" not in clock:
            raise InputError(
                f"{table.place(row, columns[1])}: {quoted(clock)} is no time of day such as 14:30; "
                "--column clock= leaves this column out"
            )
        # A spreadsheet may show a date with a midnight of its own.
        joined.append(f"{_MIDNIGHT.sub('', date) if ':' in date else date} {clock}")
    return joined
