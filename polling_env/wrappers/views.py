"""The other ways to number `Polling-v0`'s actions. A mask may be one, or a batch."""

from typing import Any

import numpy as np
from gymnasium import spaces

from polling_env.actions import (
    IDLE,
    KINDS,
    SERVE,
    action_for,
    as_array,
    check_actions,
    compact_action,
    pair_masks,
)
from polling_env.errors import InputError


class Pairs:
    """A queue and a kind."""

    def __init__(self, num_queues: int) -> None:
        self._count = num_queues
        self.space: spaces.Space = spaces.MultiDiscrete([num_queues, KINDS])

    def actions(self, given: Any, feasible: np.ndarray) -> np.ndarray:
        """The env's actions for a batch of these."""
        pairs, num_envs = as_array(given), len(feasible)
        if pairs.shape != (num_envs, 2):
            raise InputError(f"an action must be a pair (queue, kind), not {given!r}")
        queues = check_actions(pairs[:, 0], num_envs, self._count)
        return action_for(queues, check_actions(pairs[:, 1], num_envs, KINDS))

    def sampling_mask(self, feasible: np.ndarray) -> Any:
        """The mask in the form that the space's `sample` takes."""
        return pair_masks(feasible)

    def flat_mask(self, feasible: np.ndarray) -> np.ndarray:
        """The mask as MaskablePPO takes it."""
        return np.concatenate(pair_masks(feasible), axis=-1)


class Compact:
    """A queue to work on, or idling. It has the methods of `Pairs`."""

    def __init__(self, num_queues: int) -> None:
        self._count = num_queues
        self.space: spaces.Space = spaces.Discrete(num_queues + 1)

    def actions(self, given: Any, feasible: np.ndarray) -> np.ndarray:
        choices = check_actions(given, len(feasible), self._count + 1)
        places = feasible[:, IDLE::KINDS].argmax(axis=1)
        busy = feasible[:, SERVE::KINDS].any(axis=1)
        return compact_action(choices, places, busy, self._count)

    def flat_mask(self, feasible: np.ndarray) -> np.ndarray:
        queues = pair_masks(feasible)[0]
        return np.concatenate([queues, np.ones_like(queues[..., :1])], axis=-1)

    sampling_mask = flat_mask
