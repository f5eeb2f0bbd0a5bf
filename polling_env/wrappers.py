"""Other views of `Polling-v0`, for libraries that lack masks or per-step discounts."""

from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from polling_env.actions import (
    IDLE,
    KINDS,
    SERVE,
    action_for,
    check_action,
    compact_action,
    encode_action,
    pair_masks,
)
from polling_env.errors import InputError
from polling_env.simulation.streams import derive_seed

__all__ = ["CompactActions", "DiscountByTermination", "PairActions"]

_StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class _ActionView(gymnasium.ActionWrapper, RecordConstructorArgs):
    """Another action space, with `info["action_mask"]` restated in it."""

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.ActionWrapper.__init__(self, env)
        self._count = env.get_wrapper_attr("system").num_queues
        if env.action_space != env.unwrapped.action_space:
            raise InputError(f"{type(self).__name__} cannot wrap another action wrapper")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"action_mask": self._sampling_mask()}

    def step(self, action: Any) -> _StepResult:
        observation, reward, terminated, truncated, info = super().step(action)
        info["action_mask"] = self._sampling_mask()
        return observation, reward, terminated, truncated, info

    def _feasible(self) -> np.ndarray:
        """The environment's own mask."""
        return self.env.get_wrapper_attr("action_masks")()

    def _sampling_mask(self) -> Any:
        """The mask in the form that `action_space.sample` takes."""
        raise NotImplementedError


class PairActions(_ActionView):
    """Actions as the paper writes them: `MultiDiscrete([N, 3])`, a queue and a kind.

    Such a space is masked one part at a time, which cannot rule out every infeasible pair. Those
    are repaired as usual.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.action_space = spaces.MultiDiscrete([self._count, KINDS])

    def action(self, action: Any) -> int:
        if np.shape(action) != (2,):
            raise InputError(f"an action must be a pair (queue, kind), not {action!r}")
        return encode_action(check_action(action[0], self._count), check_action(action[1], KINDS))

    def action_masks(self) -> np.ndarray:
        """The queues' flags, then the kinds', as MaskablePPO takes them."""
        return np.concatenate(self._sampling_mask())

    def _sampling_mask(self) -> tuple[np.ndarray, np.ndarray]:
        return pair_masks(self._feasible())


class CompactActions(_ActionView):
    """`Discrete(N + 1)`, in which every action is legal.

    Action i < N works on queue i: it sets it up if the server is elsewhere, serves if a job waits,
    and otherwise idles. Action N idles where the server is. Only a forbidden changeover is
    masked; asked for anyway, it becomes the first of the quickest allowed route.
    """

    has_compact_actions = True  # how evaluation knows a model's numbering

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.action_space = spaces.Discrete(self._count + 1)

    def action(self, action: Any) -> int:
        choice, feasible = check_action(action, self._count + 1), self._feasible()
        place = int(feasible[IDLE::KINDS].argmax())
        busy = bool(feasible[action_for(place, SERVE)])
        return int(compact_action(choice, place, busy, self._count))

    def action_masks(self) -> np.ndarray:
        return np.append(pair_masks(self._feasible())[0], np.int8(1))

    def _sampling_mask(self) -> np.ndarray:
        return self.action_masks()


class DiscountByTermination(gymnasium.Wrapper, RecordConstructorArgs):
    """End the episode after each step with probability 1 − `info["discount"]`.

    The expected sum of rewards is then the discounted return, so any library run at γ = 1
    optimises it. `info["discount"]` becomes 1, so that nothing discounts twice. The coin has its
    own stream, and the jobs stay those of the seed.
    """

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._coin = np.random.default_rng()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._coin = np.random.default_rng(derive_seed(seed, "termination"))
        return super().reset(seed=seed, options=options)

    def step(self, action: Any) -> _StepResult:
        observation, reward, terminated, truncated, info = super().step(action)
        terminated = bool(terminated or self._coin.random() >= info["discount"])
        info["discount"] = 1.0
        return observation, reward, terminated, truncated and not terminated, info
