"""What a network sees and what it may choose. Training and compiled evaluation share both.

A network has N + 2 choices: idle, serve, and a set-up for each queue. Its inputs are a row of
features per queue, all free of units.
"""

import math
from typing import NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, SETUP, action_for
from polling_env.compile.jit import kernel
from polling_env.features.columns import (
    COST_RATE,
    FIRST_TRAIT,
    HERE,
    INDEXED_WIDTH,
    LOG_LENGTH,
    LOG_LENGTH_HERE,
    PHASES,
    WORK,
)
from polling_env.features.index_records import (
    IndexTables,
    no_index_tables,
)
from polling_env.features.index_tables import build_index_tables, index_traits
from polling_env.features.indices import write_indices
from polling_env.model.coverage import covers
from polling_env.model.scales import backlog_shares, job_sizes
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import BARRED, build_model
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.reward_rates import top_priority_queues

# Choices below FIRST_SETUP are the kinds IDLE and SERVE.
FIRST_SETUP = 2
_SHORT = 256
_LOG_LENGTHS = np.array([0.5 * math.log1p(length) for length in range(_SHORT)])


class Encoding(NamedTuple):
    """Saved with a policy, so that it never depends on a later release's defaults."""

    work: np.ndarray  # per job, scaled
    cost: np.ndarray  # per job, scaled
    traits: np.ndarray  # [place, queue, trait]: what tells queues apart for shared weights
    top_priority: np.ndarray  # bool[queue]
    instant: np.ndarray  # bool[from, to]
    detour: np.ndarray  # bool[from, to]: `to` may be worth leaving work for, whatever its cμ
    rank: np.ndarray
    reach_per_job: np.ndarray  # the share of the reach that a job takes up: see `clip_lengths`
    avoided: np.ndarray  # bool[from, to]: forbidden, or so long as to mean "never"
    first_stop: np.ndarray  # [from, to]: on the quickest route; all −1 if none is avoided
    stride: np.ndarray  # see `must_serve`
    period: np.ndarray  # of the arrival rates, 0 if they have none; empty if no phase is shown
    sparse: np.ndarray  # bool[queue]: see `must_serve`
    present: (
        np.ndarray
    )  # [1]: how many queues are real. The rest pad a small system to a task's size.
    feasible: np.ndarray  # bool[from, to]; empty unless every feasible action is open
    # These five are a `IndexTables`, and are empty if no indices are shown.
    queue_terms: np.ndarray
    pair_terms: np.ndarray
    neighbours: np.ndarray
    visits: np.ndarray
    outlooks: np.ndarray


def plain_fields(count: int) -> dict[str, np.ndarray]:
    """The last fields of an `Encoding`: any set-up may be made, after any job, at any time."""
    return {
        "avoided": np.zeros((count, count), bool),
        "first_stop": np.full((count, count), -1),
        "stride": np.ones(count, np.int64),
        "period": np.zeros(0),
        "sparse": np.zeros(count, bool),
        "present": np.array([count]),
        "feasible": np.zeros((0, 0), bool),
    } | _as_fields(no_index_tables())


@kernel
def _terms(encoding: Encoding) -> IndexTables:
    return IndexTables(
        encoding.queue_terms,
        encoding.pair_terms,
        encoding.neighbours,
        encoding.visits,
        encoding.outlooks,
    )


def _as_fields(terms: IndexTables) -> dict[str, np.ndarray]:
    return dict(zip(Encoding._fields[-len(terms) :], terms, strict=True))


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
        top_priority=np.isin(np.arange(count), top_priority_if_covered(system, discount_rate)),
        instant=system.mean_setup_matrix <= model.instant,
        detour=_detours(system.mean_setup_matrix) | _detours(costs) | any_order,
        rank=model.queues["rank"].copy(),
        reach_per_job=shares.max(axis=0) / reach,
        **plain_fields(count) | (ways if routes.avoided.any() else {}),
    )


def with_indices(
    encoding: Encoding, system: PollingSystem, reach: float, effort: float
) -> Encoding:
    """`encoding` with the indices, and with the tour's backlog as the usual one."""
    terms, sizes = build_index_tables(system, effort), job_sizes(system)
    shares = sizes / (sizes @ find_lot_schedule(system).usual + sizes.max(axis=1))[:, None]
    return encoding._replace(
        work=shares[0],
        cost=shares[1],
        traits=index_traits(system, terms).astype(np.float32, order="C"),
        reach_per_job=shares.max(axis=0) / reach,
        **_as_fields(terms),
    )


def feasible_setups(system: PollingSystem) -> np.ndarray:
    """bool[from, to]: the set-ups that lead to another queue and are not forbidden."""
    allowed = build_model(system).times["family"] != BARRED
    return allowed & ~np.eye(system.num_queues, dtype=bool)


def top_priority_if_covered(system: PollingSystem, discount_rate: float) -> list[int]:
    """The top-priority queues, where Theorem 1 holds."""
    return top_priority_queues(system, discount_rate) if covers("Theorem 1", system) else []


def feature_shape(encoding: Encoding) -> tuple[int, int]:
    width = INDEXED_WIDTH if len(encoding.neighbours) else FIRST_TRAIT + encoding.traits.shape[2]
    return len(encoding.work), width + PHASES * len(encoding.period)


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

    Any other is left only at a multiple of its stride, or if it is `sparse` at the stride times a
    power of 2. It shrinks a job at a time, so it meets each of those.
    """
    length, stride = lengths[place], encoding.stride[place]
    if stride > 1:
        strides = length // stride
        if length != strides * stride or (encoding.sparse[place] and strides & (strides - 1)):
            return True
    return length > 0 and encoding.top_priority[place]


@kernel
def is_service_forced(encoding: Encoding, lengths: np.ndarray, place: int) -> bool:
    """Whether the server must serve, or with the indices has work and no queue that lures."""
    if must_serve(encoding, lengths, place):
        return True
    if lengths[place] == 0 or len(encoding.neighbours) == 0:
        return False
    lured = False
    for j in range(encoding.present[0]):
        lured |= lengths[j] >= encoding.pair_terms[place, j].lure
    return not lured


@kernel
def clip_lengths(encoding: Encoding, lengths: np.ndarray, seen: np.ndarray) -> None:
    """Write the lengths that a trained network is shown: beyond its reach, they are scaled back.

    Networks extrapolate badly: far out, many would leave a long queue unserved for good.
    Lengths are rounded up, so the same queues are empty and the same choices are open.
    """
    total = largest = 0.0
    for j in range(len(lengths)):
        share = lengths[j] * encoding.reach_per_job[j]
        total, largest = total + share, max(largest, share)
    spread = 1.0 if len(encoding.neighbours) else _spread(len(lengths))
    excess = max(1.0, largest, total / spread)
    for j in range(len(lengths)):
        seen[j] = math.ceil(lengths[j] / excess)


@kernel
def encode(
    encoding: Encoding, lengths: np.ndarray, place: int, time: float, features: np.ndarray
) -> None:
    """Write `features[queue, feature]`."""
    count = encoding.present[0]
    for j in range(count, len(lengths)):
        for f in range(features.shape[1]):
            features[j, f] = 0
    for j in range(count):
        row, traits, length = (
            features[j],
            encoding.traits[np.uint64(place), j],
            np.uint64(lengths[j]),
        )
        row[LOG_LENGTH] = _LOG_LENGTHS[length] if length < _SHORT else 0.5 * math.log1p(length)
        row[WORK] = lengths[j] * encoding.work[j]
        row[COST_RATE] = lengths[j] * encoding.cost[j]
        row[HERE] = j == place
        row[LOG_LENGTH_HERE] = row[LOG_LENGTH] * (j == place)
        for t in range(len(traits)):
            row[np.uint64(FIRST_TRAIT + t)] = traits[t]
    if len(encoding.neighbours):
        write_indices(_terms(encoding), count, lengths, place, features)
    for period in encoding.period:
        angle = 2 * math.pi * (time % period) / period if period else 0.0
        for j in range(count):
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
def _allow_lures(
    encoding: Encoding, lengths: np.ndarray, place: int, may_leave: bool, allowed: np.ndarray
) -> None:
    for j in range(len(lengths)):
        allowed[FIRST_SETUP + j] = False
    for k in range(encoding.present[0] * may_leave):
        pair = encoding.pair_terms[place, k]
        if lengths[k] >= pair.lure:
            for j in (k, pair.next_stop):
                ahead = lengths[j] > 0 and encoding.rank[j] < encoding.rank[place]
                if (ahead or not encoding.instant[place, j]) and not encoding.avoided[place, j]:
                    allowed[FIRST_SETUP + j] = True


@kernel
def mask_restricted(
    encoding: Encoding, lengths: np.ndarray, place: int, allowed: np.ndarray
) -> None:
    """Write the choices open to a network.

    It never idles with work at hand, and leaves work only for work of a higher cμ, or by a detour.
    From an empty queue it may go anywhere, but an instant set-up must lead to work or to a higher
    cμ. So no chain of instant set-ups can loop. An avoided set-up is never open. Where there are
    any, work may lie beyond an empty queue, so while there is work the way to it takes the place of
    a higher cμ. With the indices, work is left only on the way to a queue that lures.
    """
    busy = lengths[place] > 0
    allowed[IDLE], allowed[SERVE] = not busy, busy
    may_leave = not must_serve(encoding, lengths, place)
    if busy and len(encoding.neighbours):
        _allow_lures(encoding, lengths, place, may_leave, allowed)
        return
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
def mask_network(encoding: Encoding, lengths: np.ndarray, place: int, allowed: np.ndarray) -> None:
    """Write the actions open to a stored network: all feasible ones, or the restricted ones."""
    if len(encoding.feasible) == 0:
        mask_restricted(encoding, lengths, place, allowed)
        return
    allowed[IDLE], allowed[SERVE] = True, lengths[place] > 0
    for j in range(len(lengths)):
        allowed[FIRST_SETUP + j] = encoding.feasible[place, j]


@kernel
def to_model_action(choice: int, place: int) -> int:
    return (
        action_for(place, choice)
        if choice < FIRST_SETUP
        else action_for(choice - FIRST_SETUP, SETUP)
    )
