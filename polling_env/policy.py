"""What a policy is: an observation in, an action out, and a reset for those with memory."""

import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np
from gymnasium import spaces

from polling_env.errors import InputError
from polling_env.files.loading import SystemLike, load_system
from polling_env.model.system import PollingSystem
from polling_env.simulation.streams import draw_keys


class Policy(Protocol):
    """A callable from an observation to an action, such as a plain function.

    If it has a `reset()` method, that is called before each run.
    """

    def __call__(self, observation: np.ndarray, /) -> int: ...


class CompiledPolicy(ABC):
    """A policy written as one kernel, which serves as an agent and in compiled evaluation.

    A subclass sets `_decide` to a kernel `(memory, lengths, place) -> action` and implements
    `_new_memory`. The memory is a named tuple of all that the kernel reads or remembers.
    """

    _stationary: ClassVar[bool] = True  # whether the action depends on the observation alone
    _decide: Any

    def __init__(self, system: SystemLike, seed: int = 0) -> None:
        self.system = load_system(system)
        self._random = np.random.default_rng(seed)
        self._memories: dict[int, Any] = {}  # by row of a batch of observations

    @abstractmethod
    def _new_memory(self, key: np.uint64) -> Any:
        """The memory at the start of a run. `key` seeds any chance in the policy."""

    def reset(self) -> None:
        """Forget the episode so far."""
        self._memories.clear()

    def __call__(self, observation: np.ndarray) -> int:
        return self._act(observation, 0)

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, None]:
        """stable-baselines3's interface. Each row of a batch keeps a memory of its own."""
        if episode_start is not None:
            for row in np.flatnonzero(episode_start):
                self._memories.pop(int(row), None)
        if np.ndim(observation) == 1:
            return np.array(self._act(observation, 0)), None
        return np.array([self._act(one, row) for row, one in enumerate(observation)]), None

    def _stationary_view(self) -> Policy | None:
        """The policy as a function of the state alone, for a decision map, if it has one."""
        return self if self._stationary else None

    def _act(self, observation: np.ndarray, row: int) -> int:
        lengths, place = split_observation(observation, self.system.num_queues)
        if row not in self._memories:
            self._memories[row] = self._new_memory(draw_keys(self._random, 1)[0])
        return self._decide(self._memories[row], lengths, place)


def split_observation(observation: np.ndarray, num_queues: int) -> tuple[np.ndarray, int]:
    """The queue lengths and the server's place."""
    observation = np.asarray(observation)
    if observation.shape != (2 * num_queues,):
        raise InputError(
            f"an observation of {num_queues} queues has shape ({2 * num_queues},), "
            f"not {observation.shape}"
        )
    if not observation.min() >= 0 or observation.max() == np.inf:
        raise InputError(f"an observation must be finite and not negative: {observation}")
    return observation[:num_queues].astype(np.int64), int(observation[num_queues:].argmax())


def reset_policy(policy: Policy) -> None:
    if hasattr(policy, "reset"):
        policy.reset()


def as_policy(agent: Any, system: PollingSystem) -> Policy:
    """Check that `agent` fits `system`; adapt it if it has only stable-baselines3's `predict`."""
    if isinstance(agent, CompiledPolicy):
        if agent.system.num_queues != system.num_queues:
            raise InputError(
                f"the policy was made for {agent.system.name}, with {agent.system.num_queues} "
                f"queues, and {system.name} has {system.num_queues}"
            )
        return agent
    if inspect.isclass(agent):
        raise InputError(f"{agent.__name__} is a class: a policy is an instance of it")
    if hasattr(agent, "predict") and (hasattr(agent, "observation_space") or not callable(agent)):
        _check_spaces(agent, system.num_queues)
        return _Predictor(agent)
    if not callable(agent):
        hint = ": baselines.make_policy builds one by name" if isinstance(agent, str) else ""
        raise InputError(f"a policy is a function of the observation, not {agent!r}{hint}")
    return agent


def _check_spaces(model: Any, num_queues: int) -> None:
    """A model trained under a wrapper numbers its actions otherwise, and would be misread."""
    wanted = spaces.Discrete(3 * num_queues)
    if getattr(model, "action_space", wanted) != wanted:
        raise InputError(
            f"the model acts in {model.action_space} and the system in {wanted}: pass a function "
            "that turns the model's action into the environment's"
        )


class _Predictor:
    """The deterministic policy of a stable-baselines3 model, masked if the model takes masks."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._masked = "action_masks" in inspect.signature(model.predict).parameters
        self._state: Any = None

    def reset(self) -> None:
        self._state = None
        reset_policy(self._model)

    def __call__(self, observation: np.ndarray) -> int:
        options: dict[str, Any] = {} if self._state is None else {"state": self._state}
        if self._masked:
            lengths, here = np.split(observation > 0, 2)
            options["action_masks"] = np.column_stack([here, here & lengths, ~here]).ravel()
        action, self._state = self._model.predict(observation, deterministic=True, **options)
        return action
