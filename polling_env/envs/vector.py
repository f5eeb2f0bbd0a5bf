"""The native vector form of `Polling-v0`: all copies advance in one kernel call."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from polling_env.actions import check_actions, count_actions
from polling_env.envs.episode import Terms, infeasible_error, make_spaces, read_terms, settle
from polling_env.errors import InputError, check_count
from polling_env.files.loading import SystemLike, load_system
from polling_env.simulation.dynamics import (
    NEXT_KEY_STREAM,
    begin_action,
    finish_action,
    member,
    observe,
    restart,
)
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model, State, build_model, new_state
from polling_env.simulation.masks import mask_actions, setups_only
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import draw_keys, keys_for_seed, substream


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


class PollingVectorEnv(VectorEnv):
    """`num_envs` independent copies of `PollingEnv`, whose arguments it takes.

    `reset(seed=s)` gives each copy its own streams, which no other seed shares; copy 0 follows
    the single environment with that seed. A list gives each copy its own seed. Automatic resets
    start from the empty system. `autoreset_mode` is any of Gymnasium's three.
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
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError("to render, make the vector env with vectorization_mode='sync'")
        self.num_envs = check_count(num_envs, "num_envs", least=1)
        self.system = load_system(system)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {"autoreset_mode": self._mode, "render_modes": []}
        self._count = self.system.num_queues
        self.single_observation_space, self.single_action_space = make_spaces(self._count)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._terms = read_terms(self.system, discount_rate, horizon, reward)
        self._model = build_model(self.system)
        self._batch = new_state(self._count, self.num_envs)
        self._blank_masks = setups_only(self._count, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)
        self._setting = tuple(self._model), tuple(self._batch), tuple(self._terms)
        self._taken = np.empty(self.num_envs, np.int64)
        self._strict = strict
        self._started = False
        self._pending = np.zeros(self.num_envs, bool)  # copies that the next step resets

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = dict(options or {})
        which = np.array(options.pop("reset_mask", np.ones(self.num_envs)), bool)
        if which.shape != (self.num_envs,) or not (self._started or which.all()):
            raise InputError(f"reset_mask takes {self.num_envs} flags, all true the first time")
        start = read_start(options, self._count)
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            keys = draw_keys(self.np_random, self.num_envs)
        elif len(seed) == self.num_envs:
            keys = np.concatenate(
                [draw_keys(self.np_random, 1) if s is None else keys_for_seed(s, 1) for s in seed]
            )
        else:
            raise InputError(f"{len(seed)} seeds given for {self.num_envs} copies")
        _restart_all(self._model, self._batch, which, keys, *start)
        self._started = True
        self._pending[which] = False
        observations, masks = self._observe()
        return observations, _present(which, time=np.zeros(self.num_envs), action_mask=masks)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        actions = check_actions(actions, self.num_envs, count_actions(self._count))
        if self._strict or not self._started:
            self._refuse_infeasible(actions)
        observations, masks = self._new_observations()
        count, empty = self.num_envs, np.empty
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
            taken=self._taken,
        )
        _step_all(self._setting, actions, self._pending, tuple(out))
        info = _present(
            self._everyone,
            duration=out.duration,
            discount=out.discount,
            cost=out.cost,
            time=out.time,
            infeasible=out.infeasible,
            action_mask=masks,
        )
        ended = out.terminated | out.truncated
        if self._mode is AutoresetMode.NEXT_STEP:
            self._pending = ended
        elif self._mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, object)
            for b in np.flatnonzero(ended):
                final[b] = observations[b]
            final_info = _present(ended, **{k: v for k, v in info.items() if k[0] != "_"})
            info |= _present(ended, final_obs=final, final_info=final_info)
            _restart_ended(self._model, self._batch, ended)
            observations, info["action_mask"] = self._observe()
        return observations, out.reward, out.terminated, out.truncated, info

    def action_masks(self) -> np.ndarray:
        """An int8 array with a row per copy, and 1 for each action that is feasible now."""
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before using the environment")
        return self._observe()[1]

    def _new_observations(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((self.num_envs, 2 * self._count), np.float32), self._blank_masks.copy()

    def _observe(self) -> tuple[np.ndarray, np.ndarray]:
        observations, masks = self._new_observations()
        _observe_all(self._model, self._batch, observations, masks)
        return observations, masks

    def _refuse_infeasible(self, actions: np.ndarray) -> None:
        allowed = self.action_masks()[np.arange(self.num_envs), actions] | self._pending
        if not allowed.all():
            b = int(allowed.argmin())
            place = self._batch.server["place"][b, 0]
            error = infeasible_error(actions[b], self._batch.lengths[b], place)
            raise InputError(f"copy {b}: {error}")


def _present(which: np.ndarray, **entries: Any) -> dict[str, Any]:
    """Add Gymnasium's `_key` flags, which say what copies an info entry holds for."""
    for key in list(entries):
        entries["_" + key] = which.copy()
    return entries
