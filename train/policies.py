"""What `--policy` names: a rule, a saved policy, a run folder or `module:name`."""

import importlib
import importlib.util
import inspect
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

from baselines.registry import SUMMARIES, make_policy, rule_names
from polling_env import InputError, Policy, PollingSystem, load_policy
from polling_env.errors import suggest
from polling_env.policies.adapt import as_policy
from polling_env.policies.base import reset_policy

ALL_RULES = "rules"


def expand_rules(names: Sequence[str], system: PollingSystem) -> list[str]:
    """`names` once each, with "rules" standing for all that apply."""
    groups = (rule_names(system) if name == ALL_RULES else [name] for name in names)
    return list(dict.fromkeys(name for group in groups for name in group))


def is_named(name: str) -> bool:
    return name.partition("=")[0] in SUMMARIES


def resolve_policies(
    names: Sequence[str], system: PollingSystem, seed: int, discount_rate: float
) -> dict[str, Policy]:
    return {n: _resolve(n, system, seed, discount_rate) for n in expand_rules(names, system)}


def _resolve(name: str, system: PollingSystem, seed: int, discount_rate: float) -> Policy:
    if is_named(name):
        return make_policy(name, system, seed=seed, discount_rate=discount_rate)
    if os.path.exists(name):
        policy = load_policy(name)
        as_policy(policy, system)
        if not policy.system.same_dynamics(system):
            made_for = policy.system.name
            warnings.warn(f"{name} was made for {made_for}, another system", stacklevel=2)
        return policy
    if re.fullmatch(r".+:[\w.]+", name):
        return _UserPolicy(name, system)
    raise InputError(
        f"unknown policy {name!r}{suggest(name, SUMMARIES)}: give a name from `polling-env list`, "
        "a run folder, a saved policy or module:name"
    )


class _UserPolicy:
    """A policy from the user's own code, whose failures are reported with their place."""

    def __init__(self, name: str, system: PollingSystem) -> None:
        self._name = name
        module, _, attribute = name.rpartition(":")
        found = self._guard(lambda: reduce(getattr, attribute.split("."), _import(module)))
        if inspect.isclass(found):
            wants_system = bool(inspect.signature(found).parameters)
            found = self._guard(found, *[system] * wants_system)
        self._policy = as_policy(found, system)

    def reset(self) -> None:
        self._guard(reset_policy, self._policy)

    def __call__(self, observation: Any) -> int:
        return self._guard(self._policy, observation)

    def _guard(self, function: Any, *args: Any) -> Any:
        try:
            return function(*args)
        except Exception as error:
            frames = [f for f in inspect.trace()[1:] if f.filename[0] != "<"]
            theirs = [f for f in frames if f.filename not in (__file__, importlib.__file__)]
            place = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
            raise InputError(
                f"policy {self._name} failed{place}: {type(error).__name__}: {error}"
            ) from error


def _import(module: str) -> Any:
    """A file in the working folder comes first, even one called train.py."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    file = Path(module if module.endswith(".py") else f"{module}.py")
    if not file.is_file():
        return importlib.import_module(module.removesuffix(".py"))
    alias = f"polling_env_user_{file.stem}"
    spec: Any = importlib.util.spec_from_file_location(alias, file)
    sys.modules[alias] = loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded
