"""The wrappers. Given a vector env, each returns its counterpart from `wrappers.vector`."""

from typing import Any, ClassVar, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from polling_env.actions import KINDS, action_for, check_action
from polling_env.envs.arguments import Fixed
from polling_env.envs.single import PollingEnv
from polling_env.errors import InputError
from polling_env.simulation.streams import derive_seed
from polling_env.wrappers.coin import TossesCoin
from polling_env.wrappers.vector import VectorActionView, VectorDiscountByTermination
from polling_env.wrappers.views import Compact, Pairs

_StepResult = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class _ActionView(gymnasium.ActionWrapper, RecordConstructorArgs):
    """Another action space, with `info["action_mask"]` restated in it."""

    system = Fixed()
    _make_view: ClassVar[type[Pairs] | type[Compact]]

    def __new__(cls, env: Any = None, *_: Any, **__: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorActionView(env, cls._make_view)
        return super().__new__(cls)

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.ActionWrapper.__init__(self, env)
        if not isinstance(env.unwrapped, PollingEnv):
            raise InputError(f"{type(self).__name__} needs the actions of Polling-v0 itself")
        if env.action_space != env.unwrapped.action_space:
            raise InputError(f"{type(self).__name__} cannot wrap another action wrapper")
        self.system = env.unwrapped.system
        self._view = self._make_view(self.system.num_queues)
        self.action_space = self._view.space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """As the env's, with this view's mask."""
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"action_mask": self._view.sampling_mask(self._feasible())}

    def step(self, action: Any) -> _StepResult:
        """As the env's, with this view's action and mask."""
        observation, reward, terminated, truncated, info = super().step(action)
        info["action_mask"] = self._view.sampling_mask(self._feasible())
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """The flags as MaskablePPO takes them: for pairs, the queues' and then the kinds'."""
        return self._view.flat_mask(self._feasible())

    def _feasible(self) -> np.ndarray:
        """The environment's own mask."""
        return self.env.get_wrapper_attr("action_masks")()


class PairActions(_ActionView):
    """Actions as the paper writes them: `MultiDiscrete([N, 3])`, a queue and a kind.

    Such a space is masked one part at a time, which cannot rule out every infeasible pair. Those
    are repaired as usual.
    """

    _make_view = Pairs

    def action(self, action: Any) -> int:
        """The env's own action."""
        if np.shape(action) != (2,):
            raise InputError(f"an action must be a pair (queue, kind), not {action!r}")
        pair = check_action(action[0], self.system.num_queues), check_action(action[1], KINDS)
        return action_for(*pair)


class CompactActions(_ActionView):
    """`Discrete(N + 1)`, in which every action is legal.

    Action i < N works on queue i: it sets it up if the server is elsewhere, serves if a job waits,
    and otherwise idles. Action N idles where the server is. Only a forbidden changeover is
    masked; asked for anyway, it becomes the first of the quickest allowed route.
    """

    has_compact_actions = True  # how evaluation knows a model's numbering
    _make_view = Compact

    def action(self, action: Any) -> int:
        """The env's own action."""
        choice = check_action(action, self.system.num_queues + 1)
        return int(self._view.actions([choice], self._feasible()[None])[0])


class DiscountByTermination(TossesCoin, gymnasium.Wrapper, RecordConstructorArgs):
    """End the episode after each step with probability 1 − `info["discount"]`.

    The expected sum of rewards is then the discounted return, so any library run at γ = 1
    optimises it. `info["discount"]` becomes 1, so that nothing discounts twice. The coin has its
    own stream, and the jobs stay those of the seed.
    """

    system = Fixed()

    def __new__(cls, env: Any = None, *_: Any, **__: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorDiscountByTermination(env)
        return super().__new__(cls)

    def __init__(self, env: gymnasium.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self.system = getattr(env.unwrapped, "system", None)
        self._coin = np.random.default_rng()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """As the env's. A seed decides the coin too."""
        if seed is not None:
            self._coin = np.random.default_rng(derive_seed(seed, "termination"))
        return super().reset(seed=seed, options=options)

    def step(self, action: Any) -> _StepResult:
        """As the env's, and then the coin is tossed."""
        observation, reward, terminated, truncated, info = super().step(action)
        terminated = bool(terminated or self._toss(info["discount"]))
        info["discount"] = np.float64(1)
        return observation, reward, terminated, truncated and not terminated, info
