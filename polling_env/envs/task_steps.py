"""The task that networks train on: the usual dynamics, with rewards and starts that teach faster.

A step is one decision: services that Theorem 1 forces are run as part of the step before them.

The shaped reward is for the average cost only. With workload W = Σxᵢ/μᵢ and k = min cᵢμᵢ, an action
is charged the expected integral of (c·x − kW) + 1{not serving}·kW/(1 − ρ). That is potential
shaping with kW²/(2(1 − ρ)). It moves every stable policy's average cost by the same constant, and
makes time lost to set-ups felt at once. It does not preserve the discounted optimum.
"""

from typing import NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, action_for, kind_of, queue_of
from polling_env.model.scales import typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.policies.encoding import Encoding, action_of, allow, encode, must_serve
from polling_env.simulation.dynamics import (
    NEXT_KEY_STREAM,
    START_STREAM,
    advance,
    member,
    restart,
)
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model, State
from polling_env.simulation.masks import feasible_action
from polling_env.simulation.streams import Stream, exponential, substream, uniform


class Task(NamedTuple):
    discount_rate: float
    shaped: bool
    reward_unit: float
    least_cmu: float
    second_moments: np.ndarray  # of `Model.times`
    start_lengths: np.ndarray  # the means of a random start
    empty_starts: float  # the share of episodes that start empty
    lopsided_starts: float
    episode_time: float
    max_backlog: float


class StepResults(NamedTuple):
    """A step of every copy."""

    reward: np.ndarray
    discount: np.ndarray
    duration: np.ndarray
    truncated: np.ndarray
    features: np.ndarray  # [copy, queue, feature], before any restart
    allowed: np.ndarray


class Episodes(NamedTuple):
    time: float
    lopsided_starts: float  # the share that start with one long queue


def build_task(
    system: PollingSystem, model: Model, discount_rate: float, shaped: bool, episodes: Episodes
) -> Task:
    count, usual = system.num_queues, typical_lengths(system)
    moments = [
        [(system.setup_time(i, j) if i != j else service).second_moment for j in range(count)]
        for i, service in enumerate(system.service_times)
    ]
    return Task(
        discount_rate=discount_rate,
        shaped=shaped,
        reward_unit=float((usual + 1) @ system.holding_costs) / model.arrival_rate or 1.0,
        least_cmu=float(model.queues["cmu"].min()),
        second_moments=np.array(moments),
        start_lengths=usual + (usual > 0) / count,
        empty_starts=0.3,
        lopsided_starts=episodes.lopsided_starts,
        episode_time=episodes.time,
        max_backlog=10 * usual.sum() + 40,
    )


@kernel
def _begin_episode(model: Model, state: State, task: Task, encoding: Encoding, key: Stream) -> None:
    """Start empty, or with random lengths so that rare backlogs are learnt too.

    A lopsided start makes one queue long, up to a little past the network's reach: what the network
    does at that edge, it does at every backlog beyond.
    """
    u, stream = uniform(substream(key, START_STREAM))
    size, stream = exponential(stream)
    place, stream = uniform(stream)
    total = 0.0
    for j in range(len(state.lengths)):
        length, stream = exponential(stream)
        length = min(size * length * task.start_lengths[j], task.max_backlog / 2 - total)
        state.lengths[j] = int(length + 0.5) * (u > task.empty_starts)
        total += length
    u, stream = uniform(stream)
    if u < task.lopsided_starts:
        j = int(u / task.lopsided_starts * len(state.lengths))
        size, stream = uniform(stream)
        length = min(1.25 * size / encoding.reach_per_job[j], task.max_backlog / 2)
        state.lengths[j] = int(length) * (task.start_lengths[j] > 0)
    restart(model, state, key, state.lengths, int(place * len(state.lengths)))


@kernel
def _shaped_cost(model: Model, task: Task, state: State, action: int) -> float:
    place, target, kind = state.server[0].place, queue_of(action), kind_of(action)
    mean = 1 / model.arrival_rate if kind == IDLE else model.times[place, target].mean
    newcomers = 0.0 if kind == IDLE else task.second_moments[place, target] / 2
    holding = work = 0.0
    for j in range(len(state.lengths)):
        queue = model.queues[j]
        area = state.lengths[j] * mean + queue.arrival_rate * newcomers
        holding += queue.holding_cost * area
        work += area / queue.service_rate
    lost = 0.0 if kind == SERVE else work / (1 - model.load)
    return model.setup_costs[place, target] + holding + task.least_cmu * (lost - work)


@kernel
def step_copies(setting: tuple, choices: np.ndarray, results: tuple) -> None:
    """`setting` is a Model, a batch State, a Task and an Encoding, each as a plain tuple."""
    model, batch = Model(*setting[0]), State(*setting[1])
    task, encoding, out = Task(*setting[2]), Encoding(*setting[3]), StepResults(*results)
    for b in range(len(choices)):
        state = member(batch, b)
        server = state.server[0]
        action = feasible_action(
            model, state.lengths, server.place, action_of(choices[b], server.place)
        )
        charge, discount, began = 0.0, 1.0, server.time
        while True:
            shaped_cost = _shaped_cost(model, task, state, action)
            step = advance(model, state, action, task.discount_rate, np.inf)
            charge += discount * (shaped_cost if task.shaped else step.discounted_cost)
            discount *= step.discount
            if not must_serve(encoding, state.lengths, server.place):
                break
            action = action_for(server.place, SERVE)
        out.reward[b], out.discount[b] = -charge / task.reward_unit, discount
        out.duration[b] = server.time - began
        out.truncated[b] = server.time >= task.episode_time or server.backlog > task.max_backlog
        encode(encoding, state.lengths, server.place, out.features[b])
        allow(encoding, state.lengths, server.place, out.allowed[b])


@kernel
def restart_copies(
    setting: tuple, which: np.ndarray, features: np.ndarray, allowed: np.ndarray
) -> None:
    """Begin the next episode of the copies listed, and write what they then see."""
    model, batch = Model(*setting[0]), State(*setting[1])
    task, encoding = Task(*setting[2]), Encoding(*setting[3])
    for b in which:
        state = member(batch, b)
        _begin_episode(
            model, state, task, encoding, substream(state.server[0].key, NEXT_KEY_STREAM)
        )
        encode(encoding, state.lengths, state.server[0].place, features[b])
        allow(encoding, state.lengths, state.server[0].place, allowed[b])
