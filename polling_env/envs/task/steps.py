"""The task's episodes and steps: the usual dynamics, with rewards and starts that teach faster.

A step is one decision: services that leave no choice are run as part of the step before them.
Where visits are long, so are those up to the end of a stride, and a choice to idle lasts for many
arrivals, of which those at the server's queue are served.

The shaped reward is for the average cost only. With workload W = Σxᵢ/μᵢ and k = min cᵢμᵢ, an action
is charged the expected integral of (c·x − kW) + 1{not serving}·kW/(1 − ρ). That is potential
shaping with kW²/(2(1 − ρ)). It moves every stable policy's average cost by the same constant, and
makes time lost to set-ups felt at once. It does not preserve the discounted optimum.

Each kernel that Python calls takes a `setting`: `Stack.arrays`, `Stack.rows` and a batch `State`.
"""

from typing import NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, action_for, kind_of, queue_of
from polling_env.compile.jit import kernel
from polling_env.envs.forking import redraw
from polling_env.envs.task.actions import chosen_action, mask_choices
from polling_env.envs.task.systems import Task, row_of
from polling_env.features.encoding import Encoding, encode, is_service_forced, must_serve
from polling_env.simulation.dynamics import (
    NEXT_KEY_STREAM,
    START_STREAM,
    advance,
    discounted_span,
    is_stalled,
    member,
    restart_at,
)
from polling_env.simulation.layout import Model, State
from polling_env.simulation.streams import Stream, exponential, substream, uniform

OWN_START = -1  # in place of the server's place: start as the task's options say


class StepResults(NamedTuple):
    """A step of every copy."""

    reward: np.ndarray
    discount: np.ndarray
    duration: np.ndarray
    cost: np.ndarray
    truncated: np.ndarray
    masked: np.ndarray
    surprise: np.ndarray  # [copy, N + 1], or no columns if none is asked for


@kernel
def _random_start(
    task: Task, encoding: Encoding, key: Stream, lengths: np.ndarray
) -> tuple[int, float]:
    """Write lengths, so that rare backlogs are learnt too. Return place and time.

    A lopsided start makes one queue long, up to a little past the network's reach: what the network
    does at that edge, it does at every backlog beyond.
    """
    aids = task.aids[0]
    u, stream = uniform(substream(key, START_STREAM))
    size, stream = exponential(stream)
    place, stream = uniform(stream)
    total, count = 0.0, encoding.present[0]
    for j in range(count):
        length, stream = exponential(stream)
        length = min(size * length * task.start_lengths[j], aids.largest_start - total)
        lengths[j] = int(length + 0.5) * (u > aids.empty_starts)
        total += length
    u, stream = uniform(stream)
    if u < aids.lopsided_starts:
        j = int(u / aids.lopsided_starts * count)
        size, stream = uniform(stream)
        length = min(1.25 * size / encoding.reach_per_job[j], aids.largest_start)
        lengths[j] = int(length) * (task.start_lengths[j] > 0)
    return int(place * count), uniform(stream)[0] * aids.period


@kernel
def _mean_duration(model: Model, place: int, action: int) -> float:
    idle = kind_of(action) == IDLE
    return 1 / model.arrival_rate if idle else model.times[place, queue_of(action)].mean


@kernel
def shaped_cost(model: Model, task: Task, state: State, action: int) -> float:
    """What `action` is charged in `state`; see the module's docstring."""
    place, target, kind = state.server[0].place, queue_of(action), kind_of(action)
    mean = _mean_duration(model, place, action)
    newcomers = 0.0 if kind == IDLE else task.second_moments[place, target] / 2
    holding = work = 0.0
    for j in range(len(state.lengths)):
        queue = model.queues[j]
        area = state.lengths[j] * mean + queue.arrival_rate * newcomers
        holding += queue.holding_cost * area
        work += area / queue.service_rate
    lost = 0.0 if kind == SERVE else work / (1 - model.load)
    return model.setup_costs[place, target] + holding + task.aids[0].least_cmu * (lost - work)


@kernel
def _run_step(
    model: Model, task: Task, encoding: Encoding, state: State, action: int
) -> tuple[float, float, float, float, int]:
    """Run `action` and all that follows it unasked.

    Return the charge, the discount, the true cost, the sum of the actions' mean durations, and the
    jobs served.
    """
    aids = task.aids[0]
    server = state.server[0]
    charge, discount, cost, planned, served = 0.0, 1.0, 0.0, 0.0, 0
    until = server.time + aids.wait * (kind_of(action) == IDLE)
    while True:
        expected = shaped_cost(model, task, state, action)
        planned += _mean_duration(model, server.place, action)
        served += kind_of(action) == SERVE
        step = advance(model, state, action, aids.rate, np.inf)
        charge += discount * (expected if aids.shaped else step.discounted_cost)
        discount *= step.discount
        cost += step.cost
        if aids.forced:
            bound = is_service_forced(encoding, state.lengths, server.place)
        else:
            bound = must_serve(encoding, state.lengths, server.place)
        if server.time >= until and not bound:
            return charge, discount, cost, planned, served
        action = action_for(server.place, SERVE if state.lengths[server.place] > 0 else IDLE)


@kernel
def _weigh_surprises(
    model: Model,
    encoding: Encoding,
    state: State,
    planned: float,
    duration: float,
    surprise: np.ndarray,
) -> None:
    """Write each queue's arrivals and then the duration, less their means, in shares of a backlog.

    `surprise` comes with the jobs served less the lengths before the step.
    """
    inflow = 0.0
    for j in range(len(state.lengths)):
        share, rate = (encoding.work[j] + encoding.cost[j]) / 2, model.queues[j].arrival_rate
        surprise[j] = share * (surprise[j] + state.lengths[j] - rate * planned)
        inflow += share * rate
    surprise[-1] = inflow * (duration - planned)


@kernel
def step_copies(
    setting: tuple, choices: np.ndarray, skip: np.ndarray, mask: np.ndarray, results: tuple
) -> None:
    """Step the copies not flagged in `skip`. `mask` is room to work in."""
    batch, out = State(*setting[2]), StepResults(*results)
    for b in range(len(choices)):
        if skip[b]:
            continue
        model, task, encoding = row_of(setting[0], setting[1][b])
        state, aids = member(batch, b), task.aids[0]
        server = state.server[0]
        began = server.time
        mask_choices(model, encoding, aids.restricted, state.lengths, server.place, mask)
        action = chosen_action(choices[b], mask, state.lengths, server.place)
        surprise = out.surprise[b]
        for j in range(len(state.lengths) * aids.surprises):
            surprise[j] = -state.lengths[j]
        run = _run_step(model, task, encoding, state, action)
        charge, out.discount[b], out.cost[b], planned, served = run
        if aids.surprises:
            surprise[server.place] += served
            _weigh_surprises(model, encoding, state, planned, server.time - began, surprise)
        if aids.centre:
            charge -= aids.centre * discounted_span(server.time - began, aids.rate)
        out.reward[b], out.duration[b] = -charge / aids.reward_unit, server.time - began
        out.masked[b] = not mask[choices[b]]
        over = server.time >= aids.episode_time or server.backlog > aids.max_backlog
        out.truncated[b] = over or is_stalled(model, state)


@kernel
def restart_copies(setting: tuple, which: np.ndarray, lengths: np.ndarray, place: int) -> None:
    """Begin the next episode of the flagged copies."""
    batch = State(*setting[2])
    for b in range(len(which)):
        if not which[b]:
            continue
        model, task, encoding = row_of(setting[0], setting[1][b])
        state = member(batch, b)
        key, first, time = substream(state.server[0].key, NEXT_KEY_STREAM), max(place, 0), 0.0
        first *= first < encoding.present[0]
        for j in range(len(lengths)):
            state.lengths[j] = lengths[j]
        if place == OWN_START and task.aids[0].random_starts:
            first, time = _random_start(task, encoding, key, state.lengths)
        for j in range(len(lengths)):
            state.lengths[j] = min(state.lengths[j], model.queues[j].capacity)
        restart_at(model, state, key, state.lengths, first, time)


@kernel
def redraw_copies(setting: tuple, keys: np.ndarray) -> None:
    """Give each copy the future that follows from its key."""
    batch = State(*setting[2])
    for b in range(len(keys)):
        redraw(row_of(setting[0], setting[1][b])[0], member(batch, b), keys[b])


@kernel
def observe_copies(
    setting: tuple, which: np.ndarray, features: np.ndarray, masks: np.ndarray
) -> None:
    """Write `masks[copy, choice]` of the flagged copies, and any `features[copy, queue, :]`."""
    batch = State(*setting[2])
    for b in range(len(masks)):
        if not which[b]:
            continue
        model, task, encoding = row_of(setting[0], setting[1][b])
        lengths, place = batch.lengths[b], batch.server[b, 0].place
        if len(features):
            encode(encoding, lengths, place, batch.server[b, 0].time, features[b])
        mask_choices(model, encoding, task.aids[0].restricted, lengths, place, masks[b])
