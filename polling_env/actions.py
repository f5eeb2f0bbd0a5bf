"""The paper's action space U, numbered as `3 * queue + kind`."""

from enum import IntEnum

from polling_env.errors import InputError, check_count


class ActionKind(IntEnum):
    """What the server does at the queue that an action names."""

    IDLE = 0
    SERVE = 1
    SETUP = 2


def encode_action(queue: int, kind: ActionKind | int) -> int:
    """The action that does `kind` at `queue`; queues count from 0."""
    if kind not in (0, 1, 2):
        raise InputError(f"an action's kind is 0 (idle), 1 (serve) or 2 (set up), not {kind!r}")
    return 3 * check_count(queue, "the queue") + int(kind)


def decode_action(action: int) -> tuple[int, ActionKind]:
    """The queue and the kind of `action`."""
    queue, kind = divmod(check_count(action, "the action"), 3)
    return queue, ActionKind(kind)


def check_action(action: object, num_actions: int) -> int:
    """Return `action`, which may be a NumPy scalar or one-element array, as an int in range."""
    if getattr(action, "size", None) == 1:
        action = action.item()  # type: ignore[attr-defined]
    number = check_count(action, "an action")
    if number >= num_actions:
        raise InputError(f"an action must be from 0 to {num_actions - 1}, not {number}")
    return number
