"""Product tables: a row per queue, with an optional changeover table."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from polling_env.errors import InputError, located
from polling_env.files.cells import DASHES, NumberReader, Row, cell_text, fold
from polling_env.files.changeover_table import ChangeoverTable
from polling_env.files.columns import Columns, check_one_time_unit, number_reader
from polling_env.files.reading import quoted
from polling_env.files.setups import Names
from polling_env.files.table import Layout, Table, read_table
from polling_env.model.distributions import Distribution, make_distribution
from polling_env.model.system import MAX_QUEUES, PollingSystem

_REQUIRED = ["name", "arrival_rate", "holding_cost", "service"]
_COLUMNS = Columns(
    _REQUIRED,
    name=["product", "product name", "queue", "queue name"],
    arrival_rate=[],
    holding_cost=[],
    service=["service time", "mean service", "mean service time", "service mean"],
    service_distribution=[],
    service_scv=[],
    service_std=[],
    setup=["setup time", "mean setup", "mean setup time", "changeover", "changeover time"],
    setup_distribution=[],
    setup_scv=[],
    setup_std=[],
    setup_cost=["changeover cost"],
)
_LAYOUT = Layout(
    sheet="products",
    score=lambda headings: len(_COLUMNS.named(headings)),
    header=f"the columns {', '.join(_REQUIRED)}",
    max_rows=MAX_QUEUES,
)

Shape = Callable[[float], Distribution | float]  # from a mean to the time with that mean


class _Product(NamedTuple):
    name: str
    arrival_rate: float
    holding_cost: float
    service: Distribution | float
    setup: float | None
    setup_shape: Shape
    setup_cost: float


def read_product_table(path: Path, changeovers: Path | None = None) -> PollingSystem:
    with located(path):
        table = read_table(path, _LAYOUT)
        columns = _COLUMNS.find(table, path)
        headings = [table.headings[column] for column in columns.values()]
        check_one_time_unit(headings)
        numeric = [i for key, i in columns.items() if not key.endswith(("name", "distribution"))]
        number = number_reader(table, numeric)
        products = [_read_product(table, row, columns, number) for row in table.rows]
        _check_rows(table, products)

    names, rates, holding_costs, services, setups, shapes, costs = zip(*products, strict=True)
    means: list[Any] = [mean or 0.0 for mean in setups]
    setup_costs = list(costs)
    if changeovers is not None:
        with located(changeovers):
            given = ChangeoverTable(changeovers, Names(names))
            check_one_time_unit(headings + given.headings)
            means, setup_costs = given.times.apply(setups), given.costs.apply(costs)

    def shaped(row: list[float]) -> list[Distribution | float]:
        return [shape(mean) for shape, mean in zip(shapes, row, strict=True)]

    with located(path if changeovers is None else f"{path} with {changeovers}"):
        times = list(map(shaped, means)) if isinstance(means[0], list) else shaped(means)
        return PollingSystem(
            rates, holding_costs, services, times, setup_costs, queue_names=names, name=path.stem
        )


def _read_product(
    table: Table, row: Row, columns: dict[str, int], number: NumberReader
) -> _Product:
    values: dict[str, Any] = {
        key: table.read(
            row, column, cell_text if key.endswith(("name", "distribution")) else number
        )
        for key, column in columns.items()
        if key in _REQUIRED or row[1][column] not in ("", *DASHES)
    }
    if not values["name"]:
        raise InputError(f"{table.place(row, columns['name'])}: the product has no name")
    if values["service"] == 0:
        raise InputError(f"{table.place(row, columns['service'])}: the time must be above 0")
    with located(f"{table.place(row)}, service"):
        service = _shape(values, "service")(values["service"])
    with located(f"{table.place(row)}, setup"):
        setup_shape = _shape(values, "setup")
    return _Product(
        values["name"],
        values["arrival_rate"],
        values["holding_cost"],
        service,
        values.get("setup"),
        setup_shape,
        values.get("setup_cost", 0.0),
    )


def _shape(values: dict[str, Any], time: str) -> Shape:
    """The family and spread that a row's optional columns give its `time`."""
    family = values.get(f"{time}_distribution")
    spread = {key: values[f"{time}_{key}"] for key in ("scv", "std") if f"{time}_{key}" in values}
    if family is None and not spread:
        return float
    if family is None:
        raise InputError(f"a spread needs a {time}_distribution, such as gamma")
    if fold(family) == "empirical":
        raise InputError("an empirical time needs its list of values, which only a TOML file holds")
    if "std" in spread and not values.get(time):
        raise InputError(f"{time}_std needs a mean above 0 in the column {time}; or give an scv")
    # A column of spreads may be filled in for the families that have only one.
    if spread == {"exponential": {"scv": 1}, "deterministic": {"scv": 0}}.get(fold(family)):
        spread = {}
    stated = make_distribution(family, mean=values.get(time) or 1.0, **spread)
    spread = {"scv": stated.scv} if spread else {}
    return cache(lambda mean: make_distribution(family, mean=mean, **spread))


def _check_rows(table: Table, products: list[_Product]) -> None:
    first: dict[str, Row] = {}
    for row, product in zip(table.rows, products, strict=True):
        earlier = first.setdefault(fold(product.name), row)
        if earlier is not row:
            raise InputError(
                f"{table.place(row)}: duplicate name {quoted(product.name)}, "
                f"first used in {table.place(earlier)}"
            )
    *others, last = products
    if fold(last.name).rstrip(":") in ("total", "totals", "sum", "grand total") and math.isclose(
        last.arrival_rate, sum(product.arrival_rate for product in others), rel_tol=0.02
    ):
        raise InputError(f"{table.place(table.rows[-1])}: this is a row of totals; remove it")
