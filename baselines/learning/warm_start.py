"""Starting a network off as an imitation of the paper's heuristic."""

from typing import Any

import numpy as np
import torch

from baselines.heuristic import Heuristic
from polling_env.actions import SETUP, kind_of, queue_of
from polling_env.policies.base import join_observations
from polling_env.policies.encoding import FIRST_SETUP
from polling_env.sb3 import TaskVecEnv

_STATES, _UPDATES, _BATCH = 30_000, 600, 512


def imitate_heuristic(actor: torch.nn.Module, env: TaskVecEnv) -> None:
    """Fit `actor` to the heuristic's choices along its own runs, where the masks allow them."""
    teacher: Any = Heuristic(env.system).stationary_view()
    features, state, seen = env.reset(), env.native.copies.state, []
    for _ in range(-(-_STATES // env.num_envs)):
        observations = join_observations(state.lengths, state.server["place"][:, 0])
        actions, allowed = np.array(list(map(teacher, observations))), env.action_masks() > 0
        choices = np.where(
            kind_of(actions) == SETUP, FIRST_SETUP + queue_of(actions), kind_of(actions)
        )
        usable = allowed[np.arange(env.num_envs), choices]
        seen.append((features[usable], allowed[usable], choices[usable]))
        features = env.step(choices)[0]  # type: ignore[assignment]

    inputs, masks, labels = (torch.as_tensor(np.concatenate(c)) for c in zip(*seen, strict=True))
    optimizer = torch.optim.Adam(actor.parameters(), 3e-3)
    for _ in range(_UPDATES):
        batch = torch.randint(len(labels), (_BATCH,))
        scores = actor(inputs[batch]).masked_fill(~masks[batch], -1e8)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(scores, labels[batch]).backward()
        optimizer.step()
