"""The paper's action space U, numbered as `3 * queue + kind`. No other module knows that formula.

The unchecked functions here work on ints, on arrays and inside kernels.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numba.extending import register_jitable

from polling_env.errors import InputError, check_count


class ActionKind(IntEnum):
    """What the server does at the queue that an action names: `IDLE`, `SERVE` or `SETUP`."""

    IDLE = 0
    SERVE = 1
    SETUP = 2


IDLE, SERVE, SETUP = map(int, ActionKind)
KINDS = len(ActionKind)


@register_jitable
def count_actions(num_queues: int) -> int:
    return KINDS * num_queues


@register_jitable
def action_for(queue: Any, kind: Any) -> Any:
    return KINDS * queue + kind


@register_jitable
def queue_of(action: Any) -> Any:
    return action // KINDS


@register_jitable
def kind_of(action: Any) -> Any:
    return action % KINDS


@register_jitable
def split_action(action: int) -> tuple[np.uint64, int]:
    """The queue and the kind. An unsigned index spares numba's test for a negative one."""
    queue = np.uint64(action) // np.uint64(KINDS)
    return queue, action - KINDS * int(np.int64(queue))


def compact_action(choice: Any, place: Any, busy: Any, num_queues: int) -> Any:
    """The action of U for a compact action, `choice`: i < N works on queue i, and N idles.

    `busy` is whether the server's queue has work.
    """
    here = (choice == place) | (choice == num_queues)
    staying = action_for(place, np.where((choice == place) & busy, SERVE, IDLE))
    return np.where(here, staying, action_for(choice, SETUP))


def pair_masks(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The queues and the kinds that occur in a feasible action, along the last axis."""
    by_pair = masks.reshape(*masks.shape[:-1], -1, KINDS)
    return by_pair.max(axis=-1), by_pair.max(axis=-2)


def encode_action(queue: int, kind: ActionKind | int) -> int:
    """The number of the action that does `kind` at `queue`.

    Args:
        queue: The queue's index, from 0.
        kind: Whether to idle, serve or set up.

    Returns:
        The action, as the environments take it.

    Example:
        >>> encode_action(1, ActionKind.SETUP)
        5
    """
    if kind not in (IDLE, SERVE, SETUP):
        raise InputError(f"an action's kind is 0 (idle), 1 (serve) or 2 (set up), not {kind!r}")
    return action_for(check_count(queue, "the queue"), int(kind))


def decode_action(action: int) -> tuple[int, ActionKind]:
    """What a numbered action does. This is the inverse of `encode_action`.

    Args:
        action: The action's number.

    Returns:
        Its queue and its kind.

    Example:
        >>> decode_action(5)
        (1, <ActionKind.SETUP: 2>)
    """
    number = check_count(action, "the action")
    return queue_of(number), ActionKind(kind_of(number))


def as_array(value: Any) -> np.ndarray:
    """An array from a list, an array, or a tensor on any device."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    return np.asarray(value)


def check_action(action: Any, num_actions: int) -> int:
    """Return `action`, which may be an array or a tensor of one element, as an int in range."""
    if hasattr(action, "shape") and (array := as_array(action)).size == 1:
        action = array.item()
    number = check_count(action, "an action")
    if number >= num_actions:
        raise InputError(f"an action must be from 0 to {num_actions - 1}, not {number}")
    return number


def check_actions(actions: Any, count: int, num_actions: int) -> np.ndarray:
    """Return a batch of `count` actions as a contiguous int64 array, all in range."""
    actions = as_array(actions)
    if actions.shape != (count,) or actions.dtype.kind not in "iu":
        raise InputError(
            f"actions must be {count} whole numbers, not an array of {actions.dtype} with "
            f"shape {actions.shape}"
        )
    actions = np.ascontiguousarray(actions, np.int64)
    unsigned = actions.view(np.uint64)  # so a negative one is the largest
    if unsigned[worst := unsigned.argmax()] >= num_actions:
        raise InputError(f"an action must be from 0 to {num_actions - 1}, not {actions[worst]}")
    return actions
