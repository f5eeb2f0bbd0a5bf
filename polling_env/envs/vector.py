"""The native vector form of `Polling-v0`: all copies advance in one kernel call."""

from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from polling_env.envs.arguments import read_system
from polling_env.envs.episode import (
    Terms,
    infeasible_error,
    make_spaces,
    opening_info,
    phase_at,
    read_terms,
    settle,
)
from polling_env.envs.native import Copies, NativeVectorEnv, Stepped
from polling_env.errors import InputError, check_count
from polling_env.files.loading import SystemLike
from polling_env.model.system import PollingSystem
from polling_env.simulation.dynamics import (
    NEXT_KEY_STREAM,
    begin_action,
    finish_action,
    member,
    observe,
    restart,
)
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model, State, build_model
from polling_env.simulation.masks import mask_actions, setups_only
from polling_env.simulation.start import Start, read_start
from polling_env.simulation.streams import substream


class _Results(NamedTuple):
    reward: np.ndarray
    duration: np.ndarray
    discount: np.ndarray
    cost: np.ndarray
    time: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    infeasible: np.ndarray
    observation: np.ndarray
    mask: np.ndarray
    taken: np.ndarray


@kernel
def _restart_next(model: Model, state: State) -> None:
    """Start again from empty, with a key that follows from the last one."""
    state.lengths[:] = 0
    restart(model, state, substream(state.server[0].key, NEXT_KEY_STREAM), state.lengths, 0)


@kernel
def _step_all(setting: tuple, actions: np.ndarray, skip: np.ndarray, results: tuple) -> None:
    # Plain tuples cross from Python several times faster than named ones.
    model, batch, terms = Model(*setting[0]), State(*setting[1]), Terms(*setting[2])
    out = _Results(*results)
    # Drawing all durations first lets the processor foresee the branches that depend on them.
    for b in range(len(actions)):
        out.taken[b], out.duration[b], out.time[b] = begin_action(
            model, member(batch, b), actions[b], terms.horizon
        )
    for b in range(len(actions)):
        state = member(batch, b)
        if skip[b]:  # the filler step of NEXT_STEP: a reset, with no time and no cost
            _restart_next(model, state)
            out.reward[b] = out.duration[b] = out.cost[b] = out.time[b] = 0.0
            out.terminated[b] = out.truncated[b] = out.infeasible[b] = False
            out.discount[b] = 1.0
        else:
            step = finish_action(
                model, state, out.taken[b], out.duration[b], out.time[b], terms.discount_rate
            )
            out.reward[b], out.terminated[b], out.truncated[b] = settle(model, state, terms, step)
            out.discount[b], out.cost[b] = step.discount, step.cost
            out.infeasible[b] = step.action != actions[b]
        observe(state, out.observation[b])
        mask_actions(model, state.lengths, state.server[0].place, out.mask[b])


@kernel
def _restart_all(
    model: Model, batch: State, which: np.ndarray, keys: np.ndarray, lengths: np.ndarray, place: int
) -> None:
    for b in range(len(which)):
        if which[b]:
            restart(model, member(batch, b), keys[b], lengths, place)


@kernel
def _restart_ended(model: Model, batch: State, ended: np.ndarray) -> None:
    for b in range(len(ended)):
        if ended[b]:
            _restart_next(model, member(batch, b))


@kernel
def _observe_all(model: Model, batch: State, observations: np.ndarray, masks: np.ndarray) -> None:
    for b in range(len(observations)):
        observe(member(batch, b), observations[b])
        mask_actions(model, batch.lengths[b], batch.server[b, 0].place, masks[b])


class _PollingCopies(Copies):
    system: PollingSystem

    def __init__(self, count: int, system: PollingSystem, terms: Terms, strict: bool) -> None:
        super().__init__(count, system.num_queues)
        self.system, self.opening_info = system, opening_info(system)
        self.observation_space, self.action_space = make_spaces(self.num_queues)
        self._model, self._terms, self._strict = build_model(system), tuple(terms), strict
        self._blank_masks = setups_only(self.num_queues, count)

    def begin(self, which: np.ndarray, keys: np.ndarray, start: Start | None) -> None:
        start = start or read_start(None, self.num_queues)
        _restart_all(self._model, self.state, which, keys, *start)

    def begin_next(self, which: np.ndarray) -> None:
        _restart_ended(self._model, self.state, which)

    def step(self, actions: np.ndarray, fillers: np.ndarray) -> Stepped:
        if self._strict:
            self._refuse_infeasible(actions, fillers)
        observations, masks = self._blanks()
        count, empty = self.count, np.empty
        out = _Results(
            reward=empty(count),
            duration=empty(count),
            discount=empty(count),
            cost=empty(count),
            time=empty(count),
            terminated=empty(count, bool),
            truncated=empty(count, bool),
            infeasible=empty(count, bool),
            observation=observations,
            mask=masks,
            taken=empty(count, np.int64),
        )
        setting = tuple(self._model), tuple(self.state), self._terms
        _step_all(setting, actions, fillers, tuple(out))
        info = {
            "duration": out.duration,
            "discount": out.discount,
            "cost": out.cost,
            "time": out.time,
            "infeasible": out.infeasible,
            "action_mask": masks,
        }
        if "phase" in self.opening_info:
            info["phase"] = phase_at(out.time, self.system.period or 1.0)
        return Stepped(observations, out.reward, out.terminated, out.truncated, info)

    def observe(self) -> tuple[np.ndarray, np.ndarray]:
        observations, masks = self._blanks()
        _observe_all(self._model, self.state, observations, masks)
        return observations, masks

    def _blanks(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self.count, 2 * self.num_queues), np.float32), self._blank_masks.copy()

    def _refuse_infeasible(self, actions: np.ndarray, fillers: np.ndarray) -> None:
        allowed = self.observe()[1][np.arange(self.count), actions] | fillers
        if not allowed.all():
            b = int(allowed.argmin())
            place = self.state.server["place"][b, 0]
            error = infeasible_error(actions[b], self.state.lengths[b], place)
            raise InputError(f"copy {b}: {error}")


class PollingVectorEnv(NativeVectorEnv):
    """`num_envs` independent copies of `PollingEnv`, whose arguments it takes.

    `reset(seed=s)` gives each copy its own streams, which no other seed shares; in its first
    episode, copy 0 follows the single environment with that seed. A list gives each copy its own
    seed. Automatic resets start from the empty system. `autoreset_mode` is any of Gymnasium's
    three, and `max_episode_steps` truncates as Gymnasium's `TimeLimit` does.
    """

    def __init__(
        self,
        num_envs: int = 1,
        system: SystemLike = "paper-13",
        *,
        discount_rate: float = 0.01,
        horizon: float | None = None,
        reward: str = "holding",
        strict: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: None = None,
    ) -> None:
        count, system = check_count(num_envs, "num_envs", least=1), read_system(system)
        terms = read_terms(system, discount_rate, horizon, reward)
        copies = _PollingCopies(count, system, terms, strict)
        super().__init__(copies, autoreset_mode, max_episode_steps, render_mode)
