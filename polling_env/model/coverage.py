"""Which systems each method covers. A method refuses the others, and gives no number for them.

Every method covers unbounded queues with single Poisson arrivals at steady rates. Simulation covers
all systems, and so do the rules: their costs are measured, not derived.
"""

from enum import Flag, auto

from polling_env.errors import InputError
from polling_env.model.system import PollingSystem


class Feature(Flag):
    """A way in which a system departs from the paper's model."""

    NONE = 0
    CAPACITIES = auto()
    OVERLOAD = auto()  # only with capacities
    ORDER_SIZES = auto()
    RATE_PROFILES = auto()
    ALL = CAPACITIES | OVERLOAD | ORDER_SIZES | RATE_PROFILES


_WORDS = {
    Feature.CAPACITIES: "finite capacities",
    Feature.OVERLOAD: "a load of 1 or more",
    Feature.ORDER_SIZES: "orders of several jobs",
    Feature.RATE_PROFILES: "rates that vary with time",
}
# By the name that a refusal gives the method.
COVERED = {
    "cyclic_waits": Feature.NONE,
    "cmu_waits": Feature.NONE,
    "cost_without_setups": Feature.NONE,
    "lower_bound": Feature.ORDER_SIZES,
    "reward_rate": Feature.ORDER_SIZES | Feature.RATE_PROFILES,  # it involves no arrivals
    "Theorem 1": Feature.NONE,
    "the generalist": Feature.NONE,
    "the solver": Feature.ALL & ~Feature.RATE_PROFILES,
    "the shaped reward": Feature.NONE,
}


def features_of(system: PollingSystem) -> Feature:
    """The ways in which `system` goes beyond the paper's model."""
    present = {
        Feature.CAPACITIES: system.capacities,
        Feature.OVERLOAD: system.is_overloaded,
        Feature.ORDER_SIZES: system.order_sizes,
        Feature.RATE_PROFILES: system.rate_profiles,
    }
    return Feature(sum(feature.value for feature, has in present.items() if has))


def covers(method: str, system: PollingSystem) -> bool:
    """Whether `method`, a key of `COVERED`, holds for `system`."""
    return features_of(system) in COVERED[method]


def check_covers(method: str, system: PollingSystem) -> None:
    """Refuse a system that `method` does not cover, and say why."""
    if beyond := features_of(system) & ~COVERED[method]:
        words = " or ".join(_WORDS[feature] for feature in beyond)
        raise InputError(f"{method} does not cover {words}, which {system.name} has")
