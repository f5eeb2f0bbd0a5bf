"""The named systems: the paper's 64 examples, and the other suites in `SUITES`."""

import csv
import itertools
from functools import cache
from importlib import resources

from polling_env.errors import InputError, suggest
from polling_env.model.system import PollingSystem
from polling_env.suites.core import CORE_SYSTEMS
from polling_env.suites.extended import extended_systems
from polling_env.suites.hard import hard_purposes, hard_system
from polling_env.suites.stock import stock_systems
from polling_env.suites.varied import varied_systems

HOME_SUITES = ("paper", "extended", "hard", "varied", "stock")  # each system is in one of these
SUITES = (*HOME_SUITES, "core")


def system_names(suite: str | None = None) -> list[str]:
    """The names that `load_system` knows.

    Args:
        suite: "paper", "extended", "hard", "varied" or "stock"; or "core", which is ten of their
            systems. By default every system, once.

    Returns:
        The names, suite by suite.

    Example:
        >>> system_names("paper")[:2]
        ['paper-1', 'paper-2']
    """
    if suite is None:
        return [name for suite in HOME_SUITES for name in system_names(suite)]
    if suite not in SUITES:
        raise InputError(f"unknown suite {suite!r}{suggest(suite, SUITES)}")
    if suite == "core":
        return list(CORE_SYSTEMS)
    if suite == "hard":
        return list(hard_purposes())
    if suite == "varied":
        return list(varied_systems())
    if suite == "stock":
        return list(stock_systems())
    return list(_paper_systems() if suite == "paper" else extended_systems())


def named_system(name: str) -> PollingSystem:
    """The system of one of `system_names()`."""
    if (
        entry := extended_systems().get(name)
        or varied_systems().get(name)
        or stock_systems().get(name)
    ):
        return entry.system
    return _paper_systems().get(name) or hard_system(name)


def describe_system(name: str) -> str:
    """One line on a named system."""
    if name in _paper_systems():
        return f"Example {name.removeprefix('paper-')} of Van Oyen and Duenyas (1992)"
    entries = extended_systems() | varied_systems() | stock_systems()
    return hard_purposes().get(name) or entries[name].purpose


def catalog_name(system: PollingSystem) -> str | None:
    """The name of the named system with the same numbers as `system`, whatever its labels."""
    for name in system_names():
        if named_system(name).same_dynamics(system):
            return name
    return None


@cache
def _paper_systems() -> dict[str, PollingSystem]:
    text = resources.files("polling_env").joinpath("data/paper_examples.csv").read_text("utf-8")
    systems = {}
    for example, group in itertools.groupby(
        csv.DictReader(text.splitlines()), lambda row: row["example"]
    ):
        rows, name = list(group), f"paper-{example}"
        systems[name] = PollingSystem(
            arrival_rates=[float(row["arrival_rate"]) for row in rows],
            holding_costs=[float(row["holding_cost"]) for row in rows],
            service_times=[1 / float(row["service_rate"]) for row in rows],
            setup_times=[float(row["mean_setup"]) for row in rows],
            name=name,
        )
    return systems
