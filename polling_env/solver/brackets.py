"""The named systems' solved brackets, which ship with the package."""

import json
from functools import cache
from importlib import resources
from typing import Any

from polling_env.files.loading import SystemLike, load_system
from polling_env.solver.solution import Solution
from polling_env.suites.catalog import catalog_name

DATA_FILE = "data/brackets.json"
FIELDS = ("lower", "upper", "status", "note", "caps", "rival")


def known_optimum(system: SystemLike) -> Solution | None:
    """The shipped bracket on a named system's average cost, without a policy; else None.

    A system counts as named by its numbers, never by its label. Its `values` and `regret` are
    solved for when first asked.
    """
    system = load_system(system)
    entry = _entries().get(catalog_name(system) or "")
    if entry is None:
        return None
    fields = {key: entry[key] for key in FIELDS if key in entry}
    fields["caps"] = tuple(fields["caps"])
    return Solution(system, 0.0, **fields)


@cache
def _entries() -> dict[str, Any]:
    return json.loads(resources.files("polling_env").joinpath(DATA_FILE).read_text("utf-8"))
