"""Running a policy through the dynamics, compiled where the policy allows it."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from polling_env.actions import check_action
from polling_env.model.system import PollingSystem
from polling_env.policy import CompiledPolicy, Policy, reset_policy
from polling_env.simulation.dynamics import (
    add_to_totals,
    advance,
    feasible_action,
    is_finished,
    is_stalled,
    observe,
    restart,
)
from polling_env.simulation.jit import kernel, specialise
from polling_env.simulation.layout import Model, State, build_model, new_state, padded
from polling_env.simulation.start import Start

_NEVER = 2**62
_STEPS_PER_CALL = 2**22  # control returns to Python this often, so Ctrl-C is heard
_decide: Any = None  # stands for the policy's kernel in `_run_compiled`


class Stop(IntEnum):
    """Why a run stopped."""

    RUNNING = 0
    REACHED = 1  # it got as far as it was asked to
    RUNAWAY = 2  # the backlog passed its limit
    STALLED = 3  # instant set-ups without end
    SPINNING = 4  # so many set-ups per job that the run would take too long


class Limits(NamedTuple):
    completions: int
    time: float
    backlog: int
    discount_rate: float


@kernel
def _why_stop(model: Model, state: State, limits: Limits) -> Stop:
    server = state.server[0]
    if server.completions >= limits.completions or server.time >= limits.time:
        return Stop.REACHED
    if is_finished(model, state):
        return Stop.REACHED
    if server.backlog > limits.backlog:
        return Stop.RUNAWAY
    if is_stalled(model, state):
        return Stop.STALLED
    if server.setups > model.stall_limit * (server.completions + server.backlog + 200):
        return Stop.SPINNING
    return Stop.RUNNING


def _run_compiled(model: Model, state: State, limits: Limits, memory: Any) -> int:
    """A template: `specialise` compiles it once for each policy's kernel."""
    for _ in range(_STEPS_PER_CALL):
        stop = _why_stop(model, state, limits)
        if stop != Stop.RUNNING:
            return stop.value
        action = _decide(memory, state.lengths, state.server[0].place)
        add_to_totals(state, advance(model, state, action, limits.discount_rate, limits.time))
    return Stop.RUNNING.value


@kernel
def _step(setting: tuple, action: int, observation: np.ndarray) -> int:
    """Take `action`, unless it is negative, and observe. `setting` is a Model, a State and Limits,
    as plain tuples: those cross from Python several times faster."""
    model, state, limits = Model(*setting[0]), State(*setting[1]), Limits(*setting[2])
    if action >= 0:
        add_to_totals(state, advance(model, state, action, limits.discount_rate, limits.time))
    observe(state, observation)
    return _why_stop(model, state, limits).value


class Simulator:
    """One run of `policy` on `system`, which can be continued piece by piece or restarted."""

    def __init__(self, system: PollingSystem, policy: Policy, discount_rate: float = 0.0) -> None:
        self.model = build_model(system)
        self.state = State(*map(padded, new_state(system.num_queues)))
        self._policy = policy
        self._discount_rate = discount_rate
        self._memory: Any = None

    def restart(self, key: np.uint64, start: Start) -> None:
        restart(self.model, self.state, key, *start)
        if is_compiled(self._policy):
            self._memory = self._policy._new_memory(key)
        else:
            reset_policy(self._policy)

    def run(self, completions: int = _NEVER, time: float = math.inf, backlog: int = _NEVER) -> Stop:
        """Go on until the run has that many completions in all, reaches `time`, or goes wrong."""
        model, state = self.model, self.state
        limits = Limits(completions, time, backlog, self._discount_rate)
        if is_compiled(self._policy):
            run = specialise(_run_compiled, _decide=self._policy._decide)
            while not (stop := run(model, state, limits, self._memory)):
                pass
            return Stop(stop)

        count, action = len(state.lengths), -1
        setting = tuple(model), tuple(state), tuple(limits)
        while True:
            observation = np.zeros(2 * count, np.float32)
            if stop := _step(setting, action, observation):
                return Stop(stop)
            action = self._policy(observation)
            if type(action) is not int or not 0 <= action < 3 * count:
                action = check_action(action, 3 * count)

    def step(self, time: float) -> tuple[int, Stop]:
        """Take one action. Returns it as carried out, and whether the run is over by `time`."""
        lengths, place = self.state.lengths, int(self.state.server["place"][0])
        observation = np.zeros(2 * len(lengths), np.float32)
        if is_compiled(self._policy):
            action = self._policy._decide(self._memory, lengths, place)
        else:
            observe(self.state, observation)
            action = check_action(self._policy(observation), 3 * len(lengths))
        action = feasible_action(lengths, place, action)
        limits = Limits(_NEVER, time, _NEVER, self._discount_rate)
        setting = tuple(self.model), tuple(self.state), tuple(limits)
        return action, Stop(_step(setting, action, observation))


def is_compiled(policy: Policy) -> TypeGuard[CompiledPolicy]:
    """Whether the kernel is all there is to `policy`: a subclass may override it in Python."""
    return isinstance(policy, CompiledPolicy) and type(policy).__call__ is CompiledPolicy.__call__
