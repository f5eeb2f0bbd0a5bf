"""From names, files and objects to the labelled policies of a comparison.

The named policies lie in `baselines`, which builds on this library. It offers them through the
entry point `polling_env.policies`: a module with `make_policy`, `rule_names` and `SUMMARIES`.
"""

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib import metadata
from typing import Any

from polling_env.errors import InputError, suggest
from polling_env.model.system import PollingSystem
from polling_env.policies.adapt import as_policy
from polling_env.policies.base import Policy
from polling_env.policies.loading import load_policy
from polling_env.policies.user_code import read_user_name, user_policy

ALL_RULES = "rules"


@cache
def named_policies() -> Any:
    for point in metadata.entry_points(group="polling_env.policies", name="baselines"):
        return point.load()
    raise InputError("the named policies are not registered: install polling-env again with pip")


def is_named(name: str) -> bool:
    return name.partition("=")[0] in named_policies().SUMMARIES


def expand_rules(names: Iterable[str], system: PollingSystem) -> list[str]:
    """`names` once each, with "rules" standing for all that apply."""
    groups = (named_policies().rule_names(system) if n == ALL_RULES else [n] for n in names)
    return list(dict.fromkeys(name for group in groups for name in group))


def label_entrants(policies: Any, system: PollingSystem) -> dict[str, Any]:
    """What `compare` takes, by label. An object is labelled by its name or its class's."""
    if isinstance(policies, Mapping):
        pairs = [(str(label), entrant) for label, entrant in policies.items()]
    else:
        listed = isinstance(policies, Sequence) and not isinstance(policies, str)
        pairs = [(_label(entrant), entrant) for entrant in (policies if listed else [policies])]
    entrants: dict[str, Any] = {}
    for label, entrant in pairs:
        if isinstance(entrant, str) and entrant == ALL_RULES:
            group = [(name, name) for name in expand_rules([ALL_RULES], system)]
        else:
            group = [(label, _for_system(label, entrant, system))]
        for key, one in group:
            if entrants.setdefault(key, one) != one:
                raise InputError(f"two policies are labelled {key!r}: pass a dict of labels")
    if not entrants:
        raise InputError("there is no policy to compare")
    return entrants


def _label(entrant: Any) -> str:
    if isinstance(entrant, str | os.PathLike):
        return os.fsdecode(entrant)
    inner = getattr(entrant, "choose", entrant)
    return getattr(inner, "__name__", type(entrant).__name__)


def _for_system(label: str, entrant: Any, system: PollingSystem) -> Any:
    if not isinstance(entrant, Mapping):
        return entrant
    if system.name not in entrant:
        raise InputError(f"{label} has no policy for {system.name}")
    return entrant[system.name]


def build_policy(entrant: Any, system: PollingSystem, seed: int, discount_rate: float) -> Policy:
    """A name, a run folder, a saved policy, module:name, a class or a policy, for `system`."""
    if inspect.isclass(entrant):
        return as_policy(entrant(*[system] * bool(inspect.signature(entrant).parameters)), system)
    if not isinstance(entrant, str | os.PathLike):
        return as_policy(entrant, system)
    name = os.fsdecode(entrant)
    if isinstance(entrant, str) and is_named(name):
        return named_policies().make_policy(name, system, seed=seed, discount_rate=discount_rate)
    if os.path.exists(name):
        return as_policy(load_policy(name), system)
    if user_name := read_user_name(name):
        return user_policy(user_name, system)
    raise InputError(
        f"unknown policy {name!r}{suggest(name, named_policies().SUMMARIES)}: give a name from "
        "`polling-env list`, a run folder, a saved policy or module:name"
    )


def build_policies(
    policies: Any, system: PollingSystem, seed: int, discount_rate: float
) -> dict[str, Policy]:
    entrants = label_entrants(policies, system)
    return {
        k: build_policy(entrant, system, seed, discount_rate) for k, entrant in entrants.items()
    }
