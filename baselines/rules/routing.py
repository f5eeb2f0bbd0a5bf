"""How a rule gets to the queue that it chose, where that takes several set-ups."""

from typing import Any

import numpy as np

from baselines.rules.moves import NOWHERE, Context
from polling_env.actions import SETUP, action_for, kind_of, queue_of

_MOST_TURNS = 2
choose: Any = None  # stands for the rule's own kernel in `follow_routes`


def follow_routes(context: Context, lengths: np.ndarray, place: int) -> int:
    """A template. On the way a rule is not asked, or may turn only twice, so it cannot circle."""
    visit, busy = context.visit, lengths[np.uint64(place)] > 0
    on_way = context.routed and visit.goal != NOWHERE and visit.goal != place
    if not on_way or (visit.reconsiders and (busy or visit.turns < _MOST_TURNS)):
        action = int(np.int64(choose(context, lengths, place)))
        if not context.routed:
            return action
        target = queue_of(action)
        moves = target != place and 0 <= target < len(lengths) and kind_of(action) == SETUP
        if not on_way or busy or (moves and lengths[target] > 0):
            visit.turns = 0 if busy else visit.turns + (on_way and target != visit.goal)
            visit.goal = target if moves and context.routes[place, target].indirect else NOWHERE
            if visit.goal == NOWHERE:
                return action
    return action_for(context.routes[place, visit.goal].next_stop, SETUP)
