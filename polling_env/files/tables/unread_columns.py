"""Warnings for the columns of a product or changeover table that are not read, but may matter.

Most unread columns are remarks. A few change what a row means: they mark it as obsolete, or give
its numbers another unit or currency. Their words differ from plant to plant, so we do not guess
what they mean, but name the column and say how to take it into account.
"""

import re
from collections.abc import Collection

from polling_env.files.reading import quoted
from polling_env.files.tables.cells import fold
from polling_env.files.tables.headings import (
    BRACKETS,
    MONEY,
    names_units,
    read_heading,
    time_unit_in,
    words,
)
from polling_env.files.tables.options import Remarks, flag, listed
from polling_env.files.tables.quantities import Quantity
from polling_env.files.tables.sheets import texts
from polling_env.files.tables.table import Table

_STATUS = re.compile(
    r"\w*status|state|(in)?active|aktiv|(en|dis)abled|obsolete|discontinued|deleted|deletion"
    r"|blocked|archived|cancell?ed|lifecycle|valid|expired|approved|(in|ex)cluded?|ignore"
)
_ALLOWED = re.compile(r"allowed|permitted|possible|feasible|forbidden|prohibited")
_VARIANT = re.compile(
    r"(plant|site|factory|werk|equipment|(work)?station|maschine|linie|scenario|version)"
    r"(id|name|code|no)?"
)
_CURRENCY = re.compile(r"currency|curr|ccy|währung|waehrung|waers|devise|moneda")
_BASE = re.compile(r"(\w*(base|per)(qty|quantity)|priceunit|per|basis|basismenge|bmsch|peinh)")
_OUT_OF_USE = re.compile(r"inactive|obsolete|discontinued|deleted|blocked|cancell?ed|expired")
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0")


def doubt_unread(
    table: Table, used: Collection[int], quantities: Collection[Quantity], remarks: Remarks
) -> None:
    """Warn of the columns outside `used` that may change what the rows mean.

    `quantities` are the table's times and rates. This is called once they have been read.
    """
    table.doubt_machines(remarks)
    of_products = any(quantity.key != "changeovers" for quantity in quantities)
    read = {*used, *(quantity.unit_column for quantity in quantities)}
    measures: dict[str, list[str]] = {}
    for column, heading in enumerate(table.headings):
        if column in read or not table.distinct(column):
            continue
        values = _values(table, column)
        filled = list(filter(None, values))
        is_units = names_units(heading) and not table.holds_numbers(column)
        advice = ""
        if table.mostly_time_units(column) or (is_units and not of_products):
            advice = _about_time(table, column, quantities)
        elif column in table.filters.values():
            continue
        elif is_units:
            measures[heading] = filled
        advice = (
            advice or _about_rows(heading, values, of_products) or _about_numbers(heading, filled)
        )
        if advice:
            name = quoted(heading) if heading else column + 1
            remarks.doubts.append(
                f"the column {name} has {listed(values, 3)}, and is not read; {advice}"
            )
    units = {fold(unit): unit for each in measures.values() for unit in each}
    if len(units) > 1:
        remarks.doubts.append(
            f"the units {listed(units.values(), 3)} under {listed(measures)} are not read, so all "
            "the numbers in a row are taken to count the same thing; convert any that do not"
        )


def doubt_currencies(table: Table, columns: Collection[int], remarks: Remarks) -> None:
    """Warn if the cells of `columns` have different currency signs, which are all dropped."""
    cells = (row[1][column] for row in table.rows for column in columns)
    signs = set("".join(cell for cell in cells if isinstance(cell, str))) & set("$€£¥₹")
    if len(signs) > 1:
        remarks.doubts.append(
            f"the costs are in {listed(sorted(signs))}, and are added as they stand; "
            "convert them to one currency"
        )


def _values(table: Table, column: int) -> list[str]:
    """The different cells of a column, whatever their letter case. A blank is one of them."""
    cells = texts((0, list(dict.fromkeys(cells[column] for _, cells in table.rows))))
    return list({fold(text): text for text in cells}.values())


def _about_time(table: Table, column: int, quantities: Collection[Quantity]) -> str:
    """Advice if a column may hold the unit of some numbers that state none, or state another."""
    stated = list(filter(None, map(time_unit_in, _values(table, column))))
    of_rates = any(unit.per for unit in stated)
    units = {unit.per or unit.unit for unit in stated}
    is_sure = table.gives_time_units(column)
    concerned = [
        quantity
        for quantity in quantities
        if (quantity.is_rate == of_rates or (quantity.is_rate and quantity.key != "holding_cost"))
        and (
            quantity.has_bare
            or (is_sure and quantity.is_rate == of_rates and not units <= quantity.met.keys())
        )
    ]
    if not concerned:
        return ""
    key = concerned[-1].key
    heading = "unit" if key == "changeovers" else f"{key} unit"
    return (
        f"if it gives the unit of {concerned[-1].label}, head it {heading!r} and write units such "
        f"as min or h, or give all rows one unit with --unit {key}=UNIT"
    )


def _about_rows(heading: str, values: list[str], of_products: bool) -> str:
    """Advice if a column seems to say that some rows do not apply."""
    parts = words(BRACKETS.sub("", heading))
    filled = list(filter(None, values))
    if len(values) < 2:
        return ""
    if not of_products and any(map(_ALLOWED.fullmatch, parts)):
        return "to forbid a changeover, write 'forbidden' in place of its time"
    if _VARIANT.fullmatch(read_heading(heading).plain) and len(filled) > 1:
        return f"all rows are taken together, and {flag('where', heading, filled[0])} chooses one"
    out_of_use = [text for text in filled if _OUT_OF_USE.fullmatch(fold(text))]
    if heading and (out_of_use or (len(parts) <= 3 and any(map(_STATUS.fullmatch, parts)))):
        marks = _YES if any(map(_OUT_OF_USE.fullmatch, parts)) else _NO
        example = [*out_of_use, *(text for text in filled if fold(text) in marks), filled[-1]][0]
        option = flag("where", heading + "!", example)
        return f"every row counts, unless an option such as {option} leaves it out"
    return ""


def _about_numbers(heading: str, values: list[str]) -> str:
    """Advice if a column seems to say that the rows' numbers are on different scales."""
    is_currency = any(map(_CURRENCY.fullmatch, words(heading)))
    if len(values) > 1 and (is_currency or all(MONEY.fullmatch(fold(text)) for text in values)):
        return "costs are added as they stand, so convert them to one currency"
    is_base = _BASE.fullmatch(read_heading(heading).plain) is not None
    if is_base and any(text[0].isdecimal() and text != "1" for text in values):
        return "if a time or a cost is for that many pieces, divide it by that number"
    return ""
