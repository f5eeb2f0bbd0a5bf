"""What a network sees and what it may choose. Training and compiled evaluation share both.

A network has N + 2 choices: idle, serve, and a set-up for each queue. Its inputs are a row of
features per queue, all free of units.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, SETUP, action_for
from polling_env.model.coverage import covers
from polling_env.model.scales import backlog_shares
from polling_env.model.system import PollingSystem
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import build_model
from polling_env.theory.reward_rates import top_priority_queues

# Choices below FIRST_SETUP are the kinds IDLE and SERVE.
FIRST_SETUP = 2
LOG_LENGTH, WORK, COST_RATE, HERE, LOG_LENGTH_HERE, FIRST_TRAIT = range(6)
TRAITS, PHASES = 7, 2  # the features that may follow those, in this order


class Encoding(NamedTuple):
    """Saved with a policy, so that it never depends on a later release's defaults."""

    work: np.ndarray  # per job, scaled
    cost: np.ndarray  # per job, scaled
    traits: np.ndarray  # [place, queue, trait]: what tells queues apart for shared weights
    top_priority: np.ndarray  # bool[queue]
    instant: np.ndarray  # bool[from, to]
    detour: np.ndarray  # bool[from, to]: `to` may be worth leaving work for, whatever its cμ
    rank: np.ndarray
    reach_per_job: np.ndarray  # the share of the reach that a job takes up: see `shrink`
    avoided: np.ndarray  # bool[from, to]: forbidden, or so long as to mean "never"
    first_stop: np.ndarray  # [from, to]: on the quickest route; all −1 if none is avoided
    stride: np.ndarray  # see `must_serve`
    period: np.ndarray  # of the arrival rates, 0 if they have none; empty if no phase is shown


def plain_fields(count: int) -> dict[str, np.ndarray]:
    """The last fields of an `Encoding`: any set-up may be made, after any job, at any time."""
    return {
        "avoided": np.zeros((count, count), bool),
        "first_stop": np.full((count, count), -1),
        "stride": np.ones(count, np.int64),
        "period": np.zeros(0),
    }


def build_encoding(
    system: PollingSystem, discount_rate: float, with_traits: bool, reach: float
) -> Encoding:
    model, count, routes = build_model(system), system.num_queues, system.routes
    shares = _spread(count) * backlog_shares(system)
    traits = np.zeros((count, count, 0))
    if with_traits:
        traits = np.stack(
            np.broadcast_arrays(
                _relative(model.queues["cmu"]),
                _relative(model.queues["load"]),
                _relative(1 / model.queues["service_rate"]),
                _relative(routes.times),
                _relative(routes.times.T),
                _relative(routes.costs),
                _relative(routes.costs.T),
            ),
            axis=-1,
        )
    costs = np.where(routes.avoided, np.inf, system.setup_cost_matrix)
    ways = {"avoided": routes.avoided.copy(), "first_stop": routes.first_stop.astype(np.int64, "C")}
    any_order = system.capacities is not None  # a full queue may come before one of higher cμ
    return Encoding(
        work=shares[0],
        cost=shares[1],
        traits=traits.astype(np.float32, order="C"),
        top_priority=np.isin(np.arange(count), never_left(system, discount_rate)),
        instant=system.mean_setup_matrix <= model.instant,
        detour=_detours(system.mean_setup_matrix) | _detours(costs) | any_order,
        rank=model.queues["rank"].copy(),
        reach_per_job=shares.max(axis=0) / reach,
        **plain_fields(count) | (ways if routes.avoided.any() else {}),
    )


def never_left(system: PollingSystem, discount_rate: float) -> list[int]:
    """The top-priority queues, where Theorem 1 holds."""
    return top_priority_queues(system, discount_rate) if covers("Theorem 1", system) else []


def feature_shape(encoding: Encoding) -> tuple[int, int]:
    return len(encoding.work), FIRST_TRAIT + encoding.traits.shape[2] + PHASES * len(
        encoding.period
    )


@kernel
def _spread(count: int) -> float:
    """The factor that keeps a queue's inputs near 1 however many share the total."""
    return max(1.0, count / 3)


def _detours(matrix: np.ndarray) -> np.ndarray:
    return np.array([(row[:, None] + matrix < row * (1 - 1e-9)).any(axis=1) for row in matrix])


def _relative(values: np.ndarray) -> np.ndarray:
    """0 at the mean, −1 at zero, and logarithmic above."""
    return np.log2(1 + values / values.mean()) - 1 if values.any() else np.zeros(values.shape)


@kernel
def must_serve(encoding: Encoding, lengths: np.ndarray, place: int) -> bool:
    """By Theorem 1, a top-priority queue is not left while it has work.

    One with a stride above 1 is left only at that length times a power of 2. It shrinks a job at a
    time, so it meets each of those, and even a huge backlog is cleared in a few decisions.
    """
    length, stride = lengths[place], encoding.stride[place]
    if stride > 1:
        strides = length // stride
        if length != strides * stride or strides & (strides - 1):
            return True
    return length > 0 and encoding.top_priority[place]


@kernel
def shrink(encoding: Encoding, lengths: np.ndarray, seen: np.ndarray) -> None:
    """Write the lengths that a trained network is shown: beyond its reach, they are scaled back.

    Networks extrapolate badly: far out, many would leave a long queue unserved for good.
    Lengths are rounded up, so the same queues are empty and the same choices are open.
    """
    total = largest = 0.0
    for j in range(len(lengths)):
        share = lengths[j] * encoding.reach_per_job[j]
        total, largest = total + share, max(largest, share)
    excess = max(1.0, largest, total / _spread(len(lengths)))
    for j in range(len(lengths)):
        seen[j] = math.ceil(lengths[j] / excess)


@kernel
def encode(
    encoding: Encoding, lengths: np.ndarray, place: int, time: float, features: np.ndarray
) -> None:
    """Write `features[queue, feature]`."""
    for j in range(len(lengths)):
        row = features[j]
        row[LOG_LENGTH] = 0.5 * math.log1p(lengths[j])
        row[WORK] = lengths[j] * encoding.work[j]
        row[COST_RATE] = lengths[j] * encoding.cost[j]
        row[HERE] = j == place
        row[LOG_LENGTH_HERE] = row[LOG_LENGTH] * (j == place)
        for t in range(encoding.traits.shape[2]):
            row[FIRST_TRAIT + t] = encoding.traits[place, j, t]
    for period in encoding.period:
        angle = 2 * math.pi * (time % period) / period if period else 0.0
        for j in range(len(lengths)):
            features[j, -2], features[j, -1] = math.sin(angle), math.cos(angle)


@kernel
def _way_to_work(encoding: Encoding, lengths: np.ndarray, place: int) -> int:
    """The first stop towards the heaviest queue; −1 if there is no work, or no set-up to avoid."""
    stop, heaviest = -1, 0.0
    if encoding.first_stop[place, place] >= 0:
        for j in range(len(lengths)):
            weight = lengths[j] * (encoding.work[j] + encoding.cost[j])
            if weight > heaviest:
                stop, heaviest = encoding.first_stop[place, j], weight
    return stop


@kernel
def allow(encoding: Encoding, lengths: np.ndarray, place: int, allowed: np.ndarray) -> None:
    """Write the choices open to a network.

    It never idles with work at hand, and leaves work only for work of a higher cμ, or by a detour.
    From an empty queue it may go anywhere, but an instant set-up must lead to work or to a higher
    cμ. So no chain of instant set-ups can loop. An avoided set-up is never open. Where there are
    any, work may lie beyond an empty queue, so while there is work the way to it takes the place of
    a higher cμ.
    """
    busy = lengths[place] > 0
    allowed[IDLE], allowed[SERVE] = not busy, busy
    may_leave = not must_serve(encoding, lengths, place)
    way = _way_to_work(encoding, lengths, place)
    for j in range(len(lengths)):
        work, higher = lengths[j] > 0, encoding.rank[j] < encoding.rank[place]
        timed = not encoding.instant[place, j]
        if busy:
            open_ = (work and higher) or (timed and encoding.detour[place, j])
        else:
            open_ = work or timed or (higher if way < 0 else j == way)
        allowed[FIRST_SETUP + j] = (
            may_leave and j != place and open_ and not encoding.avoided[place, j]
        )


@kernel
def action_of(choice: int, place: int) -> int:
    return (
        action_for(place, choice)
        if choice < FIRST_SETUP
        else action_for(choice - FIRST_SETUP, SETUP)
    )
