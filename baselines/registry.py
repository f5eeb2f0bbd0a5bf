"""Policies by name."""

from baselines.cyclic import CyclicExhaustive, CyclicGated
from baselines.heuristic import Heuristic
from baselines.polling import Exhaustive, Gated, KLimited
from baselines.priority import CMu, LongestQueue
from baselines.rule import Rule
from baselines.uniform import Random
from polling_env.errors import InputError, suggest
from polling_env.files.loading import SystemLike
from polling_env.policy import CompiledPolicy

RULES: dict[str, type[Rule]] = {
    "heuristic": Heuristic,
    "exhaustive": Exhaustive,
    "gated": Gated,
    "cmu": CMu,
    "cyclic-exhaustive": CyclicExhaustive,
    "cyclic-gated": CyclicGated,
    "k-limited": KLimited,
    "longest-queue": LongestQueue,
    "random": Random,
}


def make_policy(name: str, system: SystemLike, *, seed: int = 0) -> CompiledPolicy:
    """Build the named policy for `system`."""
    if name not in RULES:
        raise InputError(f"unknown policy {name!r}{suggest(name, RULES)}")
    return RULES[name](system)
