"""The dynamics, written once: how a run starts and what one action does to it."""

import math

import numpy as np

from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import IDLE, SERVE, SETUP, Model, State, Step
from polling_env.simulation.streams import Stream, draw, exponential, substream

# Under one key, streams 0 to 2 are the run's own, and each queue has the three after that.
NEXT_KEY_STREAM, POLICY_STREAM, START_STREAM = range(3)


@kernel
def member(batch: State, index: int) -> State:
    """One run of a batch, as a view."""
    return State(batch.lengths[index], batch.queues[index], batch.server[index])


@kernel
def schedule_arrival(model: Model, state: State, index: int) -> None:
    queue = state.queues[index]
    gap, queue.arrival_stream = exponential(queue.arrival_stream)
    queue.next_arrival += gap * model.queues[index].mean_gap


@kernel
def restart(model: Model, state: State, key: Stream, lengths: np.ndarray, place: int) -> None:
    """Begin a run at time 0 with `lengths` jobs and the server set up at `place`."""
    server = state.server[0]
    server.key, server.place, server.discount = key, place, 1.0
    server.time = server.setup_time = server.setup_cost = server.discounted_cost = 0.0
    server.backlog = server.completions = server.setups = server.instant_setups = 0
    for i in range(len(lengths)):
        state.lengths[i] = lengths[i]
        server.backlog += lengths[i]
        queue = state.queues[i]
        queue.arrival_stream = substream(key, 3 * i + 3)
        queue.service_stream = substream(key, 3 * i + 4)
        queue.setup_stream = substream(key, 3 * i + 5)
        queue.next_arrival = queue.area = queue.service_time = 0.0
        queue.completions = 0
        schedule_arrival(model, state, i)


@kernel
def feasible_action(lengths: np.ndarray, place: int, action: int) -> int:
    """`action` if it is feasible, or else what is done in its place."""
    target = np.int64(np.uint64(action) // np.uint64(3))
    works = (action != 3 * place + IDLE) & (lengths[np.uint64(place)] > 0)
    return 3 * target + max(SETUP * (target != place), SERVE * works)


@kernel
def discounted_span(duration: float, rate: float) -> float:
    """∫₀^duration e^(−rate·s) ds."""
    if rate == 0:
        return duration
    x = rate * duration
    if x > 0.125:
        return -math.expm1(-x) / rate
    # The Taylor series of (1 − e^(−x)) / x is exact to rounding here, and twice as fast.
    y = x * x
    even = 1 + y * (1 / 6 + y * (1 / 120 + y * (1 / 5040 + y * (1 / 362880))))
    odd = 1 / 2 + y * (1 / 24 + y * (1 / 720 + y * (1 / 40320 + y * (1 / 3628800))))
    return duration * (even - x * odd)


@kernel
def advance(model: Model, state: State, action: int, rate: float, horizon: float) -> Step:
    """Run one action to its end, discounting at `rate`.

    `horizon` only ends an idle period that no arrival ever would.
    """
    server = state.server[0]
    action = feasible_action(state.lengths, server.place, action)
    # Unsigned indices spare the test for negative ones.
    place, target = np.uint64(server.place), np.uint64(action) // np.uint64(3)
    start, kind = server.time, action - 3 * np.int64(target)
    serving, switching = kind == SERVE, kind == SETUP
    here, setup_cost = state.queues[target], model.setup_costs[place, target]

    if kind != IDLE:
        stream = here.service_stream if serving else here.setup_stream
        duration, stream = draw(model.times[place, target], model.samples, stream)
        here.service_stream = stream if serving else here.service_stream
        here.setup_stream = here.setup_stream if serving else stream
        end = start + duration
    else:
        end = math.inf
        for i in range(len(state.lengths)):
            end = min(end, state.queues[i].next_arrival)
        if end == math.inf:
            end = max(horizon, start) if server.backlog > 0 else start
        duration = end - start

    # Jobs already here pay for the whole step, and each new one from its arrival on.
    span = discounted_span(duration, rate)
    cost = discounted_cost = setup_cost
    for i in range(len(state.lengths)):
        queue = state.queues[i]
        area, discounted_area = state.lengths[i] * duration, state.lengths[i] * span
        while queue.next_arrival <= end:
            if kind != IDLE:
                area += end - queue.next_arrival
                discounted_area += span - discounted_span(queue.next_arrival - start, rate)
            state.lengths[i] += 1
            server.backlog += 1
            schedule_arrival(model, state, i)
        queue.area += area
        cost += model.queues[i].holding_cost * area
        discounted_cost += model.queues[i].holding_cost * discounted_area

    # Flags as factors: a branch on the action's kind would often be mispredicted.
    state.lengths[place] -= serving
    here.completions += serving
    here.service_time += serving * duration
    server.backlog -= serving
    server.completions += serving
    server.place = target
    server.setups += switching
    server.setup_time += switching * duration
    server.setup_cost += setup_cost
    server.instant_setups = (server.instant_setups + 1) * (switching & (duration <= model.instant))

    # 1 − α·span saves an exp, and is as precise while the discount is not tiny.
    discount = 1 - rate * span if rate * duration < 1 else math.exp(-rate * duration)
    server.time = end
    server.discounted_cost += server.discount * discounted_cost
    server.discount = server.discount * discount if server.discount > 1e-200 else 0.0
    return Step(action, duration, discount, cost, discounted_cost, setup_cost)


@kernel
def is_finished(model: Model, state: State) -> bool:
    """Whether the last job has left a system with no arrivals."""
    return model.arrival_rate == 0 and state.server[0].backlog == 0


@kernel
def is_stalled(model: Model, state: State) -> bool:
    """Whether the server keeps switching while no time passes."""
    return state.server[0].instant_setups >= model.stall_limit


@kernel
def observe(state: State, observation: np.ndarray) -> None:
    """Write the queue lengths, then the server's place one-hot."""
    count, place = len(state.lengths), state.server[0].place
    for i in range(count):
        observation[i] = state.lengths[i]
        observation[count + i] = i == place


@kernel
def mask_actions(state: State, mask: np.ndarray) -> None:
    """Write 1 for each feasible action and 0 for the others."""
    place = state.server[0].place
    for i in range(len(state.lengths)):
        mask[3 * i + IDLE] = i == place
        mask[3 * i + SERVE] = (i == place) & (state.lengths[i] > 0)
        mask[3 * i + SETUP] = i != place
