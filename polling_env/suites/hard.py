"""The suite `hard`: plants, and other systems on which the classical rules do badly.

Results are published under these names, so a system here never changes.
"""

import math
import tomllib
from functools import cache
from importlib import resources
from typing import Any

from polling_env.model.distributions import make_distribution
from polling_env.model.system import PollingSystem
from polling_env.suites.random_systems import random_plant

_GENERATED = "plant-50"


def hard_purposes() -> dict[str, str]:
    """Each system's name, and one line on what is hard about it."""
    purposes = {name: entry["purpose"] for name, entry in _entries().items()}
    return purposes | {_GENERATED: "Fifty products in seven families, from `random_plant`"}


@cache
def hard_system(name: str) -> PollingSystem:
    """The system of that name."""
    if name == _GENERATED:
        return random_plant(50, 0.75, setup_services=8).replace(name=name)
    entry = _entries()[name]
    return PollingSystem(
        arrival_rates=entry["arrival_rates"],
        holding_costs=entry["holding_costs"],
        service_times=_times(entry["service_times"], entry["service_law"], {}),
        setup_times=_times(entry["setup_times"], entry["setup_law"], {}),
        setup_costs=entry.get("setup_costs", 0.0),
        name=name,
    )


@cache
def _entries() -> dict[str, Any]:
    text = resources.files("polling_env").joinpath("data/hard.toml").read_text("utf-8")
    return tomllib.loads(text)


def _times(means: Any, law: dict[str, Any], made: dict[float, Any]) -> Any:
    """A list or a matrix of means as distributions. Equal ones are shared, which loads faster."""
    if isinstance(means, list):
        return [_times(mean, law, made) for mean in means]
    if means not in made:
        made[means] = make_distribution(**law, mean=means) if 0 < means < math.inf else means
    return made[means]
