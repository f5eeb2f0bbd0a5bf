"""The choices that the task leaves open, in training and in a policy alike."""

import numpy as np

from polling_env.actions import IDLE, SERVE
from polling_env.compile.jit import kernel
from polling_env.features.encoding import (
    FIRST_SETUP,
    Encoding,
    mask_restricted,
    must_serve,
    to_model_action,
)
from polling_env.simulation.layout import Model
from polling_env.simulation.masks import feasible_action


@kernel
def mask_choices(
    model: Model,
    encoding: Encoding,
    restricted: bool,
    lengths: np.ndarray,
    place: int,
    mask: np.ndarray,
) -> None:
    """Write the actions that `mask_restricted` leaves, or else all that are feasible."""
    if restricted or must_serve(encoding, lengths, place):
        mask_restricted(encoding, lengths, place, mask)
        return
    for choice in range(len(mask)):
        action, real = to_model_action(choice, place), choice < FIRST_SETUP + encoding.present[0]
        mask[choice] = real and feasible_action(model, lengths, place, action) == action


@kernel
def chosen_action(choice: int, mask: np.ndarray, lengths: np.ndarray, place: int) -> int:
    """`Polling-v0`'s action for `choice`. A masked one stays: it serves if it can, else idles."""
    stay = SERVE if lengths[place] > 0 else IDLE
    return to_model_action(choice if mask[choice] else stay, place)
