"""The plain policy: an observation in, an action out, and a reset for those with memory."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from polling_env.errors import InputError


class Policy(Protocol):
    """A callable from an observation to an action, such as a plain function.

    If it has a `reset()` method, that is called before each run.
    """

    def __call__(self, observation: np.ndarray, /) -> int: ...


def reset_policy(policy: Any) -> None:
    if hasattr(policy, "reset"):
        policy.reset()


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


def join_observations(lengths: np.ndarray, places: Any) -> np.ndarray:
    """The observation of a state, or of each in a batch."""
    here = np.arange(lengths.shape[-1]) == np.asarray(places)[..., None]
    return np.concatenate([lengths, here], axis=-1, dtype=np.float32)


@contextmanager
def seeded_chance(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, and put them back afterwards.

    A stochastic policy that draws from them then repeats. torch is used only if it is loaded.
    """
    torch = sys.modules.get("torch")
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    torch_state = torch and torch.get_rng_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch:
        torch.manual_seed(seed % 2**63)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
        if torch:
            torch.set_rng_state(torch_state)
