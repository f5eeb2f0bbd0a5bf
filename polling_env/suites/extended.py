"""The suite `extended`: systems with what the paper's examples leave out.

Results are published under these names, so a system here never changes.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from polling_env.model.distributions import Deterministic, Gamma, Lognormal, Uniform
from polling_env.model.system import PollingSystem


class Entry(NamedTuple):
    """A named system, and one line on what it shows."""

    purpose: str
    system: PollingSystem


@cache
def extended_systems() -> dict[str, Entry]:
    """Each system by name."""
    entries = (*_sequences(), *_costs(), *_variability(), *_sizes())
    return {entry.system.name: entry for entry in entries}


def _by_family(families: Sequence[int], within: float, between: float) -> list[list[float]]:
    return [
        [0.0 if i == j else within if a == b else between for j, b in enumerate(families)]
        for i, a in enumerate(families)
    ]


def _sequences() -> Iterator[Entry]:
    yield Entry(
        "Light to dark is a quick flush; dark to light is a long clean",
        PollingSystem(
            [0.25, 0.15, 0.2, 0.1],
            [2, 3, 1, 1.5],
            [Gamma(1, 0.25)] * 4,
            [[0, 0.2, 0.3, 0.4], [1.5, 0, 0.2, 0.3], [2.5, 2, 0, 0.2], [3, 2.5, 2, 0]],
            queue_names=["white", "yellow", "red", "black"],
            name="paint-4",
        ),
    )
    yield Entry(
        "Two product families: short set-ups within one, long ones between them",
        PollingSystem(
            [0.15, 0.1, 0.1, 0.15, 0.1, 0.1],
            [4, 2, 1, 3, 1.5, 1],
            [1] * 6,
            _by_family([0, 1, 0, 1, 0, 1], within=0.2, between=2.0),
            name="families-6",
        ),
    )
    yield Entry(
        "A one-way ring: two short set-ups through a third queue beat the direct one",
        PollingSystem(
            [0.2, 0.25, 0.25],
            [4, 2, 1],
            [1] * 3,
            [[0, 3, 0.3], [0.3, 0, 3], [3, 0.3, 0]],
            name="ring-3",
        ),
    )


def _costs() -> Iterator[Entry]:
    yield Entry(
        "Set-up costs alone: switching is instant but not free",
        PollingSystem([0.3, 0.4], [3, 1], [1, 1], setup_costs=[10, 10], name="costs-2"),
    )
    yield Entry(
        "Set-up costs together with set-up times",
        PollingSystem(
            [0.2, 0.25, 0.3], [4, 2, 1], [1] * 3, [0.5, 0.5, 1], [20, 5, 10], name="costs-times-3"
        ),
    )
    families = [0, 0, 1, 1]
    yield Entry(
        "From→to matrices of both times and costs",
        PollingSystem(
            [0.2, 0.15, 0.3, 0.1],
            [3, 1, 2, 1],
            [1, 1, 0.5, 2],
            _by_family(families, within=0.1, between=1.0),
            _by_family(families, within=1.0, between=15.0),
            name="cost-matrix-4",
        ),
    )


def _variability() -> Iterator[Entry]:
    rates, costs = [0.25, 0.25, 0.25], [4, 2, 1]
    yield Entry(
        "Deterministic services and set-ups",
        PollingSystem(
            rates,
            costs,
            [Deterministic(1)] * 3,
            [Deterministic(mean) for mean in (0.5, 1, 1.5)],
            name="deterministic-3",
        ),
    )
    yield Entry(
        "Highly variable times: lognormal services and gamma set-ups, all with scv 4",
        PollingSystem(
            rates,
            costs,
            [Lognormal(1, 4)] * 3,
            [Gamma(mean, 4) for mean in (0.5, 1, 1.5)],
            name="variable-3",
        ),
    )


def _sizes() -> Iterator[Entry]:
    yield Entry(
        "Five queues, each with another kind of service time",
        PollingSystem(
            [0.3, 0.15, 0.15, 0.1, 0.075],
            [3, 4, 2, 1.5, 1],
            [Deterministic(0.5), Uniform(1), 1, Gamma(1.5, 0.5), Lognormal(2, 2)],
            [0.3, 0.5, 0.5, 1, 1],
            name="mixed-5",
        ),
    )
    yield Entry(
        "Ten queues with graded holding costs",
        PollingSystem(
            [0.07] * 10,
            [2, 8, 1, 4, 0.5, 6, 1.5, 3, 0.75, 1],
            [1] * 10,
            [0.3, 0.6] * 5,
            name="graded-10",
        ),
    )
    yield Entry(
        "Ten queues in three families, listed out of order",
        PollingSystem(
            [0.1, 0.05] * 5,
            [3, 1, 2, 1, 4, 2, 1, 3, 1, 2],
            [0.8, 1.2] * 5,
            _by_family([0, 1, 2, 0, 1, 2, 0, 1, 2, 0], within=0.15, between=1.5),
            name="families-10",
        ),
    )
    yield Entry(
        "Twenty queues: four busy, costly ones and a long tail of rare ones",
        PollingSystem(
            [0.095, 0.02, 0.02, 0.02, 0.02] * 4,
            [5, 0.5, 2, 1, 0.5] * 4,
            [1] * 20,
            [0.2, 0.3, 0.4, 0.5] * 5,
            name="long-tail-20",
        ),
    )
