"""How many jobs each row of an order log stands for, and the unread columns that may alter that."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from polling_env.errors import InputError, check_number
from polling_env.files.reading import quoted
from polling_env.files.tables.cells import Cell, cell_text, fold, narrow, readings
from polling_env.files.tables.headings import names_units, read_heading
from polling_env.files.tables.options import Remarks, flag, listed
from polling_env.files.tables.sheets import texts
from polling_env.files.tables.table import Table
from polling_env.model.arrivals import MAX_ORDER
from polling_env.model.system import PollingSystem

# How many each unit of a quantity holds. An empty cell stands for single items.
_COUNTS = {"": 1} | {
    name: count
    for count, names in {
        1: "1 unit units unit(s) each ea piece pieces pc pcs pce item items st stk stück job jobs",
        2: "pair pairs pr paar",
        12: "dozen dozens dozen(s) doz dz dutzend",
    }.items()
    for name in names.split()
}
_UNIT_HEADING = re.compile(
    r"[vb]?me|meins|(pack|case|box)(size|qty)|(units|pieces|pcs)per(pack|case|box)"
)
_PACK = re.compile(r"dozens?|box(es)?|cases?|cartons?|pallets?|packs?")
_STATUS_HEADING = re.compile(
    r".*status|(order|line)?state|(order|line|doc|document|transaction|movement|event)type"
    r"|(is)?(cancell?ed|deleted|void(ed)?|returned|rejected|storniert)|plant|site|werk"
)
_NO_ORDER = re.compile(
    r"(cancel|void|deleted|reject|return|refund|storn|annul|anulad|cancelad)\w*( order)?"
    r"|draft|quote|quotation( sent)?|forecast|credit (note|memo)"
)
_MOST_VALUES = 1000  # to look at in a column, as one of order numbers has no end of them
_NEGATIVE = re.compile(r"[-−] ?(.*\d.*)|\((.*\d.*)\)|(.*\d) ?-")


def read_sizes(
    table: Table,
    at: Mapping[str, int],
    unit_sizes: Mapping[str, str],
    system: PollingSystem,
    times: np.ndarray,
    queues: np.ndarray,
    remarks: Remarks,
) -> np.ndarray:
    """Each row's jobs, which is 0 for a row that starts no work.

    `at` has the columns by key, and `unit_sizes` the user's number for a unit such as "box".
    """
    sizes, column = np.ones(len(table.rows)), at.get("quantity", at.get("quantity_unit"))
    if column is None:
        return sizes
    if "quantity" in at:
        sizes = _quantities(table, column, remarks)
    if "quantity_unit" in at:
        sizes = np.minimum(sizes, 1e100) * _unit_counts(table, at["quantity_unit"], unit_sizes)
    heading = read_heading(table.headings[column])
    if heading.scaled:
        remarks.doubts.append(f"the factor in {quoted(heading.text)} is not applied")
    if system.lot_sizes and heading.counts != "jobs":
        remarks.notes.append(f"{quoted(heading.text)} counts pieces, made in whole lots")
        sizes = _in_lots(sizes, times, queues, system.lot_sizes)
    whole = sizes.round()  # a third of a dozen is off in its last digits
    if (wrong := (whole > MAX_ORDER) | ~np.isclose(sizes, whole, rtol=0, atol=1e-9)).any():
        raise InputError(
            f"{table.place(table.rows[wrong.argmax()], column)}: an order is a whole number of "
            f"jobs up to {MAX_ORDER:,}, not {sizes[wrong.argmax()]:.15g}; if it counts pieces, "
            "give each product a lot_size"
        )
    if not whole.any():
        raise InputError("every quantity is 0")
    return whole


def _quantities(table: Table, column: int, remarks: Remarks) -> np.ndarray:
    """The column's numbers, with 0 for a negative one: a return takes no work from the machine."""
    number = table.number_reader([column])

    def signed(cell: Cell) -> float:
        if isinstance(cell, float) and cell < 0:
            return -number(-cell)
        match = _NEGATIVE.fullmatch(narrow(cell)) if isinstance(cell, str) else None
        return -number(match[1] or match[2] or match[3]) if match else number(cell)

    values = np.array([table.read(row, column, signed) for row in table.rows])
    if (negative := values < 0).any():
        first = table.place(table.rows[negative.argmax()], column)
        if values.max() <= 0:
            raise InputError(f"{first}: the quantity is negative, and none in the log is above 0")
        remarks.doubts.append(
            f"{negative.sum():,} of {len(values):,} rows have a negative quantity, "
            f"{values[negative].sum():,.10g} in all, and are left out as returns; if they cancel "
            f"earlier orders, the rates are too high. The first is {first}"
        )
    return np.maximum(values, 0)


def _unit_counts(table: Table, column: int, unit_sizes: Mapping[str, str]) -> np.ndarray:
    """How many each row's unit holds. The cell is a unit's name, or that number itself."""
    number = table.number_reader([column])
    counts: dict[str, float] = dict(_COUNTS)
    for name, size in unit_sizes.items():
        numbers = set(readings(size).values())
        value = numbers.pop() if len(numbers) == 1 else size
        counts[fold(name)] = min(check_number(value, f"--unit {name}", positive=True), 1e100)

    def count(cell: Cell) -> float:
        text = cell_text(cell)
        if (known := counts.get(fold(text), counts.get(fold(text).rstrip(".")))) is not None:
            return known
        if readings(text):
            return min(number(cell), 1e100)
        raise InputError(
            f"it is not known how many one {quoted(text)} holds; say so, as in "
            f"{flag('unit', text, '24')}"
        )

    return np.array([table.read(row, column, count) for row in table.rows])


def _in_lots(
    pieces: np.ndarray, times: np.ndarray, queues: np.ndarray, lot_sizes: tuple[float, ...]
) -> np.ndarray:
    """An order starts as many lots as it needs beyond what earlier lots have left over."""
    lots, order = np.zeros(len(pieces)), np.lexsort((times, queues))
    for rows in np.split(order, np.flatnonzero(np.diff(queues[order])) + 1):
        needed = np.minimum(pieces[rows], 1e100).cumsum() / lot_sizes[queues[rows[0]]]
        lots[rows] = np.diff(np.ceil(needed * (1 - 1e-12)), prepend=0)
    return lots


def doubt_unread_columns(
    table: Table, read: Collection[int], units_settled: bool, remarks: Remarks
) -> None:
    """Point out each column, beyond those `read`, that may change what a row means."""
    for column, heading in enumerate(table.headings):
        if column in read or not heading:
            continue
        distinct = dict.fromkeys(cells[column] for _, cells in table.rows)
        values = texts((0, list(distinct)[:_MOST_VALUES]))
        plain, words = read_heading(heading).plain, {fold(value): value for value in values}
        said = f"the column {quoted(heading)} has {listed(filter(None, values), 4)} and is not read"
        no_order = [value for word, value in words.items() if _NO_ORDER.fullmatch(word)]
        is_units = names_units(heading) and not table.holds_numbers(column)
        if is_units or _UNIT_HEADING.fullmatch(plain) or any(map(_PACK.fullmatch, words)):
            if not units_settled and any(_COUNTS.get(word.rstrip(".")) != 1 for word in words):
                use = flag("column", "quantity_unit", heading)
                remarks.doubts.append(
                    f"{said}, so each unit counts as one; {use} multiplies the quantities by it, "
                    "and --column quantity_unit= says not to"
                )
        elif no_order:
            remarks.doubts.append(
                f"{said}, so every row counts as an order; "
                f"{flag('where', heading + '!', no_order[0])} leaves those rows out"
            )
        elif len(words) > 1 and _STATUS_HEADING.fullmatch(plain):
            remarks.doubts.append(
                f"{said}, so every row counts as an order; an option such as "
                f"{flag('where', heading, values[0])} keeps only some"
            )
        elif len(words) > 1 and plain in ("timezone", "tz", "utcoffset"):
            remarks.doubts.append(f"{said}; write each zone after its time, as in 14:30-06:00")
