"""The named systems: the paper's 64 examples, and the other suites in `SUITES`."""

import csv
import itertools
from collections.abc import Callable, Mapping
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from polling_env.errors import InputError, suggest
from polling_env.model.system import PollingSystem
from polling_env.suites.core import CORE_SYSTEMS
from polling_env.suites.extended import Entry, extended_systems
from polling_env.suites.hard import hard_purposes, hard_system
from polling_env.suites.networks import network_systems
from polling_env.suites.stock import stock_systems
from polling_env.suites.varied import varied_systems


class _Suite(NamedTuple):
    """Where a suite's systems come from. Nothing is built until it is asked for."""

    purposes: Callable[[], Mapping[str, str]]  # one line on each system, by name
    system: Callable[[str], PollingSystem]


def _of_entries(entries: Callable[[], Mapping[str, Entry]]) -> _Suite:
    return _Suite(
        lambda: {name: entry.purpose for name, entry in entries().items()},
        lambda name: entries()[name].system,
    )


@cache
def _paper_systems() -> dict[str, Entry]:
    text = resources.files("polling_env").joinpath("data/paper_examples.csv").read_text("utf-8")
    systems = {}
    for example, group in itertools.groupby(
        csv.DictReader(text.splitlines()), lambda row: row["example"]
    ):
        rows, name = list(group), f"paper-{example}"
        system = PollingSystem(
            arrival_rates=[float(row["arrival_rate"]) for row in rows],
            holding_costs=[float(row["holding_cost"]) for row in rows],
            service_times=[1 / float(row["service_rate"]) for row in rows],
            setup_times=[float(row["mean_setup"]) for row in rows],
            name=name,
        )
        purpose = f"Example {example} of Van Oyen and Duenyas (1992)"
        systems[name] = Entry(system=system, purpose=purpose)
    return systems


_HOMES = {  # each system is in one of these
    "paper": _of_entries(_paper_systems),
    "extended": _of_entries(extended_systems),
    "hard": _Suite(hard_purposes, hard_system),
    "varied": _of_entries(varied_systems),
    "stock": _of_entries(stock_systems),
    "networks": _of_entries(network_systems),
}
HOME_SUITES = tuple(_HOMES)
SUITES = (*HOME_SUITES, "core")


def system_names(suite: str | None = None) -> list[str]:
    """The names that `load_system` knows.

    Args:
        suite: "paper", "extended", "hard", "varied" or "stock"; "core", which is ten of their
            systems; or "networks". By default every system with a single server, once.

    Returns:
        The names, suite by suite.

    Example:
        >>> system_names("paper")[:2]
        ['paper-1', 'paper-2']
    """
    if suite is None:
        return [name for home in HOME_SUITES if home != "networks" for name in system_names(home)]
    if suite not in SUITES:
        raise InputError(f"unknown suite {suite!r}{suggest(suite, SUITES)}")
    return list(CORE_SYSTEMS if suite == "core" else _HOMES[suite].purposes())


def all_names() -> list[str]:
    """`system_names()`, and then the networks."""
    return [*system_names(), *system_names("networks")]


def named_system(name: str) -> Any:
    """The system or network of one of `all_names()`."""
    return _home_of(name).system(name)


def describe_system(name: str) -> str:
    """One line on a named system."""
    return _home_of(name).purposes()[name]


def _home_of(name: str) -> _Suite:
    for suite in _HOMES.values():
        if name in suite.purposes():
            return suite
    raise KeyError(name)


def catalog_name(system: Any) -> str | None:
    """The name of the named system with the same numbers as `system`, whatever its labels."""
    for name in system_names(None if isinstance(system, PollingSystem) else "networks"):
        if named_system(name).same_dynamics(system):
            return name
    return None
