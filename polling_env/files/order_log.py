"""Order logs: a row per order, with a time or a date, a product and perhaps a quantity."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polling_env.errors import InputError, located, suggest
from polling_env.files import product_headings
from polling_env.files.cells import cell_text, fold
from polling_env.files.columns import USUAL, Column, Columns
from polling_env.files.headings import Heading, read_heading
from polling_env.files.loading import SystemLike, load_system, read_system, table_path
from polling_env.files.options import ReadOptions, Remarks, check_left_sides, flag, listed
from polling_env.files.order_times import OrderClock, holds_date
from polling_env.files.reading import quoted
from polling_env.files.sheets import Sheet, open_sheets, sheet_named, texts
from polling_env.files.table import find_table, keep_rows
from polling_env.files.tables_out import PathLike
from polling_env.model.arrivals import MAX_ORDER, OrderLog
from polling_env.model.scales import mean_services
from polling_env.model.system import PollingSystem

_NAME = product_headings.BY_KEY["name"]
COLUMNS = (
    Column(
        "date",
        "text",
        "order date,date time,timestamp,date and time,order timestamp",
        "day,created,created at,created on,ordered,ordered at,ordered on,received,received at,"
        "arrival date,date ordered,entry date,order date time,when,datum,bestelldatum,fecha",
    ),
    Column("clock", "text", None, "time,order time,arrival time,arrival,time of day,uhrzeit,zeit"),
    Column("product", "text", _NAME.own, f"name,artikel,produkt,{_NAME.usual}"),
    Column(
        "quantity",
        "number",
        "qty,order quantity,order qty,order size",
        "jobs,lots,pieces,pcs,units,count,quantity ordered,qty ordered,ordered quantity,menge",
    ),
)
_KEYS = [column.key for column in COLUMNS]
_LOAD_RATIO = 1.5  # between a log and its system, from which units are the likelier cause


class LogReading(NamedTuple):
    """A system, its log, and notes on how their files were read."""

    system: PollingSystem
    log: OrderLog
    notes: list[str]


def load_orders(
    path: PathLike,
    system: SystemLike,
    *,
    columns: Mapping[str, str | float | None] | None = None,
    where: Mapping[str, str | float] | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    working_time: str | None = None,
    hours_per: Mapping[str, float] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> OrderLog:
    """Read a plant's order log, for the products of `system` and in its unit of time.

    Args:
        path: A table (CSV, TSV or xlsx) with a row per order.
        system: A name, the path of a system file, or a `PollingSystem`.
        columns: The headings of "date", "clock", "product" and "quantity", where they are unusual.
        unit: The unit of times that are plain numbers. By default, the heading's or the system's.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        working_time: When the machine runs, as in "mon-fri 6:00-22:00". By default, always.
        sheet: The sheet with the orders.

    The other arguments, the errors and the warnings are as for `load_system`.
    """
    given: dict[str, Any] = {"columns": columns, "where": where, "hours_per": hours_per}
    options = ReadOptions(
        units={"date": unit} if unit else {},
        sheets={"orders": sheet} if sheet else {},
        encoding=encoding,
        **given,
    )
    check_left_sides(options.columns, _KEYS, "--column")
    table = _OrderTable(path, options, OrderClock(options, date_order, working_time))
    for heading in options.where.keys() - table.filters:
        raise InputError(f"{path}: --where: there is no column {quoted(heading)}")
    return table.read(load_system(system), [])


def read_with_orders(
    path: PathLike,
    system: SystemLike,
    changeovers: PathLike | None,
    changeover_costs: PathLike | None,
    *,
    date_order: str | None,
    working_time: str | None,
    for_fit: bool,
    **keywords: Any,
) -> LogReading:
    """A log and its system, from one set of `read_system`'s options. A fit needs no rates."""
    options = ReadOptions(**keywords)
    table = _OrderTable(path, options, OrderClock(options, date_order, working_time))
    for name, ours in (("columns", _KEYS), ("units", ["date"]), ("sheets", ["orders"])):
        keywords[name] = {k: v for k, v in getattr(options, name).items() if k not in ours}
    shared: dict[str, Any] = {"log_filters": table.filters, "rates_optional": for_fit}
    found, notes = read_system(system, changeovers, changeover_costs, **keywords, **shared)
    log = table.read(found, notes)
    load = log.sizes @ mean_services(found)[log.queues] / log.duration
    if not for_fit and not load / _LOAD_RATIO <= found.load <= load * _LOAD_RATIO:
        doubt = (
            f"{path}: the log's load is {load:.3g}, but that of {found.name} is {found.load:.3g}; "
            "check its quantities and --working-time. Policies are made for the system"
        )
        warnings.warn(doubt, stacklevel=2)
        log = dataclasses.replace(log, warnings=(*log.warnings, doubt))
    return LogReading(found, log, notes)


def _further(heading: Heading, headings: list[str]) -> tuple[int, str] | None:
    """Headings such as "time_min" and "hours"."""
    is_time = heading.stem in ("", "time", "arrivaltime") and heading.unit and not heading.per
    return (USUAL, "clock") if is_time else None


class _OrderTable:
    """A log's rows, which become orders once its system is known."""

    def __init__(self, path: PathLike, options: ReadOptions, clock: OrderClock) -> None:
        self._path: Path = table_path(path, "an order log")
        self._clock, self._remarks = clock, Remarks()
        self._columns = Columns(COLUMNS, ["product"], options.columns, _further)
        with located(self._path):
            header = "a date or time and a product, which --column product=HEADING can name"
            self._table = find_table(self._choose_sheet(options), self._score, header)
            keep_rows(self._table, options.where, self._remarks)
            self._at = self._find_columns()
            self._table.doubt_machines(self._remarks)
        self.filters = tuple(self._table.filters)

    def _score(self, headings: list[str]) -> int:
        keys = {key for _, _, key in self._columns.matches(headings)}
        return len(keys) + 10 * ("product" in keys and bool(keys & {"date", "clock"}))

    def _choose_sheet(self, options: ReadOptions) -> Sheet:
        sheets = open_sheets(self._path, self._score, options.encoding)
        if "orders" in options.sheets:
            return sheet_named(sheets, options.sheets["orders"])
        visible = [sheet for sheet in sheets if sheet.visible]
        logs = [s for s in visible if any(self._score(texts(row)) > 10 for row in s.top())]
        if len(logs) > 1:
            raise InputError(
                f"the sheets {listed(str(sheet.name) for sheet in logs)} all hold orders; choose "
                f"one, as in {flag('sheet', 'orders', logs[0].name or '')}"
            )
        return (logs or visible)[0]

    def _find_columns(self) -> dict[str, int]:
        """Beside a quantity, other numbers such as prices are no cause for doubt."""
        table, remarks = self._table, Remarks()
        found = self._columns.find(table, remarks)
        self._remarks.notes += remarks.notes
        if not found.at.keys() & {"date", "clock"}:
            raise InputError(
                f"{table.place(table.header)}: there is no column 'date' or 'time'; name it with "
                f"--column date=HEADING. The headings are {listed(filter(None, table.headings))}"
            )
        for index in () if "date" in {*found.at, *found.named} else range(len(table.headings)):
            if index not in found.at.values() and holds_date(table.rows[0][1][index]):
                raise InputError(
                    f"{quoted(table.headings[index])} holds dates: if they are the orders', add "
                    f"{flag('column', 'date', table.headings[index])}, and if not, --column date="
                )
        if found.unused and "quantity" not in {*found.at, *found.named}:
            self._remarks.doubts.append(
                f"each row is taken as one job, and the numbers in "
                f"{listed(table.headings[i] for i in found.unused)} are not used; "
                "--column quantity=HEADING names a quantity, and --column quantity= says none"
            )
        return found.at

    def read(self, system: PollingSystem, notes: list[str]) -> OrderLog:
        """The orders for the products of `system`. It adds to `notes`, and warns of doubts."""
        with located(self._path):
            queues = self._keep_products(system)
            times, duration, calendar = self._clock.read(
                self._table, self._at, system, self._remarks
            )
            sizes = self._sizes(system, times, queues)
            if not sizes.any():
                raise InputError("every quantity is 0")
            times, queues, sizes = (values[sizes > 0] for values in (times, queues, sizes))
            doubts = tuple(f"{self._path}: {doubt}" for doubt in self._remarks.doubts)
            log = OrderLog(times, queues, sizes, duration, self._path.name, calendar, doubts)
        notes += [f"{self._path}: {note}" for note in self._remarks.notes]
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        return log

    def _keep_products(self, system: PollingSystem) -> np.ndarray:
        """Leave out the rows of other products. Returns the queue of each row that is left."""
        table, column, names = self._table, self._at["product"], system.queue_names
        cells = [row[1][column] for row in table.rows]
        known = {fold(name): j for j, name in enumerate(names)} | {
            n: j for j, n in enumerate(names)
        }
        queue_of, others = {}, Counter[str]()
        for cell, rows in Counter(cells).items():
            if not isinstance(cell, str | float):
                table.read(table.rows[cells.index(cell)], column, cell_text)  # says what is wrong
            text = cell_text(cell)
            queue_of[cell] = known.get(text, known.get(fold(text), -1))
            others[text] += rows * (queue_of[cell] < 0)
        queues = np.array([queue_of[cell] for cell in cells])
        if others := +others:
            shown = [text for text, _ in others.most_common()]
            said = listed(shown, 5) + suggest(shown[0][:60], names)
            if others.total() == len(cells):
                raise InputError(f"it has orders for {said}, but the products are {listed(names)}")
            self._remarks.doubts.append(
                f"{others.total():,} of {len(cells):,} rows are left out, as {system.name} has no "
                f"product {said}"
            )
            kept = [row for row, queue in zip(table.rows, queues, strict=True) if queue >= 0]
            self._table = dataclasses.replace(table, rows=kept)
        return queues[queues >= 0]

    def _sizes(self, system: PollingSystem, times: np.ndarray, queues: np.ndarray) -> np.ndarray:
        """Each row's jobs."""
        if "quantity" not in self._at:
            return np.ones(len(times))
        table, column = self._table, self._at["quantity"]
        number, heading = table.number_reader([column]), read_heading(table.headings[column])
        sizes = np.array([table.read(row, column, number) for row in table.rows])
        if heading.scaled:
            self._remarks.doubts.append(f"the factor in {quoted(heading.text)} is not applied")
        if system.lot_sizes and heading.counts != "jobs":
            self._remarks.notes.append(f"{quoted(heading.text)} counts pieces, made in whole lots")
            sizes = _in_lots(sizes, times, queues, system.lot_sizes)
        if (wrong := ~((sizes <= MAX_ORDER) & (sizes == sizes.round()))).any():
            row = table.rows[wrong.argmax()]
            raise InputError(
                f"{table.place(row, column)}: an order is a whole number of jobs up to "
                f"{MAX_ORDER:,}, not {sizes[wrong.argmax()]:g}; if it counts pieces, give each "
                "product a lot_size"
            )
        return sizes


def _in_lots(
    pieces: np.ndarray, times: np.ndarray, queues: np.ndarray, lot_sizes: tuple[float, ...]
) -> np.ndarray:
    """An order starts as many lots as it needs beyond what earlier lots have left over."""
    lots, order = np.zeros(len(pieces)), np.lexsort((times, queues))
    for rows in np.split(order, np.flatnonzero(np.diff(queues[order])) + 1):
        needed = np.minimum(pieces[rows], 1e100).cumsum() / lot_sizes[queues[rows[0]]]
        lots[rows] = np.diff(np.ceil(needed * (1 - 1e-12)), prepend=0)
    return lots
