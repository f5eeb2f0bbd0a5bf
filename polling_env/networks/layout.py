"""The arrays that kernels work on: a network as a `Model`, and a run of it as a `State`."""

import math
from typing import NamedTuple

import numpy as np

from polling_env.model.network import PollingNetwork
from polling_env.simulation.layout import LAW, build_model, law_fields, record

# What a server is doing. The first three are the kinds of action. A free one is due to be asked.
IDLING, SERVING, SETTING_UP, FREE = range(4)
WAIT = -1  # in place of a queue to work on
LEAVES, BY_CHANCE = -1, -2  # in place of a job's next queue

QUEUE = record(mean_gap="f8", holding_cost="f8", next="i8")
QUEUE_STATE = record(
    next_arrival="f8",
    arrival_stream="u8",
    service_stream="u8",
    setup_stream="u8",
    route_stream="u8",
    in_service="i8",
    area="f8",  # departure times less arrival times: ∫ length dt, once length × time is added
    service_time="f8",
    completions="i8",
)
SERVER_STATE = record(
    place="i8",  # the queue that it is set up for, or is setting up
    origin="i8",  # the one before that
    activity="i8",
    began="f8",
    end="f8",  # of its service or set-up, and otherwise infinite
    resumed_end="f8",  # that of the service it was interrupted in, or 0
)
RUN_STATE = record(
    key="u8",  # what the streams were seeded from
    time="f8",
    asked="i8",  # the server whose action is due
    backlog="i8",
    cost_rate="f8",
    instant_setups="i8",  # since time last passed
    completions="i8",
    setups="i8",
    setup_time="f8",
    # Only evaluation keeps the rest.
    cost="f8",
    discount="f8",
    discounted_cost="f8",
    steps="i8",
    infeasible="i8",
)


class Model(NamedTuple):
    """A network as kernels read it."""

    queues: np.ndarray  # QUEUE[N]
    sources: np.ndarray  # the queues with arrivals from outside
    routes: np.ndarray  # float[from, to]
    serves: np.ndarray  # bool[server, queue]
    has_setups: np.ndarray  # bool[server]
    services: np.ndarray  # LAW[server, queue]
    setups: np.ndarray  # LAW[from, to]
    setup_costs: np.ndarray  # float[from, to]
    samples: np.ndarray  # the empirical times, end to end
    preemptive: bool
    instant: float  # a set-up this short does not count as time passing
    stall_limit: int  # this many instant set-ups in a row end a run


class State(NamedTuple):
    """One run, or with a leading axis on each array a batch of runs."""

    lengths: np.ndarray  # int[N], with the jobs in service
    queues: np.ndarray  # QUEUE_STATE[N]
    servers: np.ndarray  # SERVER_STATE[M]
    run: np.ndarray  # RUN_STATE[1]


def new_state(network: PollingNetwork, *batch: int) -> State:
    """A state of zeros, for `restart` to fill. `batch` gives any leading axes."""
    return State(
        np.zeros((*batch, network.num_queues), np.int64),
        np.zeros((*batch, network.num_queues), QUEUE_STATE),
        np.zeros((*batch, network.num_servers), SERVER_STATE),
        np.zeros((*batch, 1), RUN_STATE),
    )


def network_model(network: PollingNetwork) -> Model:
    """The network's `Model`, built once and shared: nothing may write to it."""
    if "_model" not in vars(network):
        vars(network)["_model"] = _build_model(network)
    return vars(network)["_model"]


def _build_model(network: PollingNetwork) -> Model:
    single = build_model(network.without_arrivals)
    samples = single.samples.tolist()
    services = np.zeros(network.mean_services.shape, LAW)
    for row, server in zip(services, network.servers, strict=True):
        row[list(server.queues)] = [law_fields(time, samples) for time in server.service_times]
    routes = np.array(network.routes)
    queues = np.zeros(network.num_queues, QUEUE)
    queues["mean_gap"] = [1 / rate if rate else math.inf for rate in network.arrival_rates]
    queues["holding_cost"] = network.holding_costs
    queues["next"] = np.select(
        [routes.max(axis=1) == 1, routes.any(axis=1)], [routes.argmax(axis=1), BY_CHANCE], LEAVES
    )
    return Model(
        queues=queues,
        sources=np.flatnonzero(network.arrival_rates),
        routes=routes,
        serves=np.isfinite(network.mean_services),
        has_setups=np.array(network.servers_with_setups),
        services=services,
        setups=single.times,
        setup_costs=single.setup_costs,
        samples=np.array(samples, np.float64),
        preemptive=network.preemptive,
        instant=single.instant,
        stall_limit=single.stall_limit,
    )
