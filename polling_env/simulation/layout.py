"""The arrays that kernels work on: a system as a `Model`, and a run of it as a `State`."""

import math
from typing import NamedTuple

import numpy as np

from polling_env.model import distributions
from polling_env.model.arrivals import SINGLE_JOBS, OrderLog
from polling_env.model.scales import linear_costs, mean_entering
from polling_env.model.system import PollingSystem

DETERMINISTIC, EXPONENTIAL, UNIFORM, NORMAL, GAMMA, LOGNORMAL, EMPIRICAL, BARRED = range(8)
NO_LIMIT = 2**62  # the capacity of a queue that has none
_INSTANT_SHARE = 1e-6  # of the shortest mean service: a set-up this short counts as taking no time
# This many instant set-ups in a row mean a stall. It is far more than a route to any queue needs.
_STALL_SETUPS, _STALL_SETUPS_PER_QUEUE = 1000, 100
_CACHE_LINE_BYTES = 128  # enough for common processors


def record(**fields: str) -> np.dtype:
    """An aligned record type, whose fields kernels read by name."""
    return np.dtype(list(fields.items()), align=True)


# `location`, `scale` and `shape` mean what `_law` says for each family.
LAW = record(
    family="i8",
    mean="f8",  # infinite if the set-up is forbidden
    location="f8",
    scale="f8",
    shape="f8",
    # These three are `PollingSystem.routes`.
    avoided="?",
    travel="f8",
    first_stop="i8",
)
QUEUE = record(
    arrival_rate="f8",
    mean_gap="f8",  # between orders
    holding_cost="f8",  # if the cost is `nonlinear`, only a scale: see `linear_costs`
    service_rate="f8",
    load="f8",
    mean_setup="f8",  # into this queue, over the queues it can be entered from
    cmu="f8",  # c·μ, rounded so that ties survive a change of units
    rank="i8",  # 0 for the highest cμ; ties go to the lower index
    capacity="i8",
    rejection_cost="f8",
    period="f8",  # of its profile
    # Where its tables are in `Model.samples`, and how long. A length of 0 means that it has none.
    sizes_at="i4",
    sizes="i4",
    profile_at="i4",  # `RateProfile.cumulative`
    parts="i4",
    log_at="i4",  # see `replay_model`
    replayed="?",
    plain="?",  # no capacity, order sizes, profile or replay, and a linear cost
    # The rest are `QueueCosts`.
    nonlinear="?",
    max_stock="i8",
    stock_cost="f8",
    waiting_cost="f8",
    cost_exponent="f8",
)
# Checkpoints hold the bytes of these two, so a new field goes at the end.
QUEUE_STATE = record(
    next_arrival="f8",
    arrival_stream="u8",
    service_stream="u8",
    setup_stream="u8",
    area="f8",  # departure times less arrival times: ∫ length dt, once length × time is added
    service_time="f8",
    completions="i8",
    # These two stay 0 at a plain queue.
    offered="i8",
    rejections="i8",
    # These four stay 0 at a queue whose cost is linear.
    waiting="f8",  # the jobs beyond `max_stock`, to the power of the cost's exponent
    waiting_area="f8",  # ∫ waiting dt, once waiting × time is added
    filled="i8",  # the demand that was met from stock at once
    times_full="i8",  # the services that brought the stock to `max_stock`
)
SERVER_STATE = record(
    key="u8",  # what the streams were seeded from
    time="f8",
    place="i8",
    backlog="i8",
    completions="i8",
    setups="i8",
    instant_setups="i8",  # in a row
    setup_time="f8",
    setup_cost="f8",
    discount="f8",  # e^(−α·time)
    discounted_cost="f8",
    cost_rate="f8",  # of all the queues, at their present lengths
)
ARRIVAL = record(time="f8", queue="i8")


class Model(NamedTuple):
    """A system as kernels read it."""

    queues: np.ndarray  # QUEUE[N]
    times: np.ndarray  # LAW[from, to]: the set-ups, and on the diagonal the services
    setup_costs: np.ndarray  # float[from, to]
    samples: np.ndarray  # the empirical times, order sizes, profiles and logs, end to end
    load: float
    arrival_rate: float
    instant: float  # a set-up this short does not count as time passing
    stall_limit: int  # this many instant set-ups in a row end a run
    has_forbidden: bool
    empty_cost_rate: float  # when all queues are empty, and so all stocks full


class State(NamedTuple):
    """One run, or with a leading axis on each array a batch of runs."""

    lengths: np.ndarray  # int[N]
    queues: np.ndarray  # QUEUE_STATE[N]
    server: np.ndarray  # SERVER_STATE[1]
    agenda: np.ndarray  # ARRIVAL[node]: see `next_arrival.py`


class Move(NamedTuple):
    """An action that has begun: another than was asked if that was infeasible."""

    queue: np.uint64
    kind: int
    duration: float
    end: float


class Step(NamedTuple):
    """What one action did."""

    action: int  # as carried out
    kind: int
    duration: float
    discount: float
    cost: float
    discounted_cost: float
    setup_cost: float
    # Over the jobs that were rejected, each discounted to the step's start:
    rejection_cost: float
    rejected_holding: float  # their holding costs per unit of time


def new_state(num_queues: int, *batch: int) -> State:
    """A state of zeros, for `restart` to fill. `batch` gives any leading axes."""
    return State(
        lengths=np.zeros((*batch, num_queues), np.int64),
        queues=np.zeros((*batch, num_queues), QUEUE_STATE),
        server=np.zeros((*batch, 1), SERVER_STATE),
        agenda=np.zeros((*batch, 2 << (num_queues - 1).bit_length()), ARRIVAL),
    )


def padded(array: np.ndarray) -> np.ndarray:
    """A copy that shares no cache line with another thread's arrays, which would slow both."""
    margin = math.ceil(_CACHE_LINE_BYTES / array.itemsize)
    copy = np.zeros(array.size + 2 * margin, array.dtype)[margin:-margin].reshape(array.shape)
    copy[:] = array
    return copy


def build_model(system: PollingSystem) -> Model:
    """The system's `Model`, built once and shared: nothing may write to it."""
    if "_model" not in vars(system):
        vars(system)["_model"] = _build_model(system)
    return vars(system)["_model"]


def _build_model(system: PollingSystem) -> Model:
    count = system.num_queues
    samples: list[float] = []
    known: dict[int, tuple] = {}

    def laws(times: tuple[distributions.Distribution, ...]) -> np.ndarray:
        for time in times:
            if id(time) not in known:
                known[id(time)] = law_fields(time, samples)
        return np.array([known[id(time)] for time in times], LAW)

    services = laws(system.service_times)
    durations = np.zeros((count, count), LAW)
    if isinstance(system.setup_times[0], tuple):
        durations[:] = [laws(row) for row in system.setup_times]
    else:
        durations[:] = laws(system.setup_times)
    durations[np.diag_indices(count)] = services
    routes = system.routes
    durations["avoided"], durations["travel"] = routes.avoided, routes.times
    durations["first_stop"] = routes.first_stop

    queues = np.zeros(count, QUEUE)
    queues["arrival_rate"] = system.arrival_rates
    queues["mean_gap"] = [1 / rate if rate else math.inf for rate in system.order_rates]
    queues["holding_cost"] = linear_costs(system)
    queues["service_rate"] = 1 / services["mean"]
    queues["load"] = system.loads
    queues["mean_setup"] = mean_entering(routes.times)
    queues["cmu"] = [float(f"{cmu:.12g}") for cmu in queues["holding_cost"] / services["mean"]]
    queues["rank"][np.argsort(-queues["cmu"], kind="stable")] = np.arange(count)
    costs = system.costs
    queues["nonlinear"], queues["cost_exponent"] = costs.nonlinear, costs.exponents
    queues["max_stock"], queues["stock_cost"] = costs.max_stocks, costs.stock_costs
    queues["waiting_cost"] = costs.waiting_costs
    _enter_arrivals(system, queues, samples)
    return Model(
        queues=queues,
        times=durations,
        setup_costs=system.setup_cost_matrix.copy(),
        samples=np.array(samples, np.float64),
        load=system.load,
        arrival_rate=math.fsum(system.arrival_rates),
        instant=_INSTANT_SHARE * float(services["mean"].min()),
        stall_limit=_STALL_SETUPS + _STALL_SETUPS_PER_QUEUE * count,
        has_forbidden=bool((durations["family"] == BARRED).any()),
        empty_cost_rate=float(costs.rates(np.zeros(count)).sum()),
    )


def _enter_arrivals(system: PollingSystem, queues: np.ndarray, samples: list[float]) -> None:
    """Write the capacities, order sizes and profiles. Their tables are appended to `samples`."""
    queues["capacity"] = np.minimum(system.room, NO_LIMIT)
    queues["rejection_cost"] = system.rejection_costs or 0.0
    for queue, sizes in zip(queues, system.order_sizes or (), strict=False):
        if sizes != SINGLE_JOBS:
            queue["sizes_at"], queue["sizes"] = len(samples), len(sizes)
            samples.extend(sizes)
    for queue, profile in zip(queues, system.rate_profiles or (), strict=False):
        if profile and queue["arrival_rate"]:
            queue["profile_at"], queue["parts"] = len(samples), len(profile.factors)
            queue["period"] = profile.period
            samples.extend(profile.cumulative)
    queues["plain"] = np.isinf(system.room) & (queues["sizes"] == 0) & (queues["parts"] == 0)
    queues["plain"] &= ~queues["nonlinear"]


def replay_model(system: PollingSystem, log: OrderLog | None) -> Model:
    """The system's `Model`, with the arrivals of `log` if there is one.

    A queue's table alternates an order's size and the next order's time. Its first order is empty,
    and so is a last one at the log's end, which wakes an idle server there.
    """
    model = build_model(system)
    if log is None:
        return model
    queues, tables = model.queues.copy(), [model.samples]
    for times, sizes in log.by_queue(system.num_queues):
        pairs = np.r_[0, sizes, 0], np.r_[times, log.duration, math.inf]
        tables.append(np.column_stack(pairs).ravel())
    queues["log_at"] = np.cumsum([len(table) for table in tables[:-1]])
    queues["replayed"], queues["plain"] = True, False
    rate = log.jobs / log.duration
    return model._replace(queues=queues, samples=np.concatenate(tables), arrival_rate=rate)


def law_fields(time: distributions.Distribution, samples: list[float]) -> tuple:
    """A LAW with no routes. An empirical time's values are appended to `samples`."""
    return *_law(time, samples), False, 0.0, 0


def _law(time: distributions.Distribution, samples: list[float]) -> tuple:
    """A LAW's first five fields. An empirical time's values are appended to `samples`."""
    mean = time.mean
    match time:
        case distributions.Deterministic():
            return DETERMINISTIC, mean, mean, 0, 0
        case distributions.Exponential():
            return EXPONENTIAL, mean, 0, mean, 0
        case distributions.Uniform():
            return UNIFORM, mean, time.low, time.high - time.low, 0
        case distributions.Normal():
            cut, scale = time.cut_and_scale
            return NORMAL, mean, 0, scale, cut
        case distributions.Gamma():
            return GAMMA, mean, 0, mean * time.scv, 1 / time.scv
        case distributions.Lognormal():
            variance = math.log1p(time.scv)
            return LOGNORMAL, mean, 0, mean * math.exp(-variance / 2), math.sqrt(variance)
        case distributions.Empirical():  # `scale` values, starting at index `location`
            samples.extend(time.values)
            return EMPIRICAL, mean, len(samples) - len(time.values), len(time.values), 0
        case distributions.Forbidden():
            return BARRED, mean, 0, 0, 0
    raise TypeError(f"the kernel cannot draw from {type(time).__name__}")
