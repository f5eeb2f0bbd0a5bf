"""Starting a network off as an imitation of the paper's heuristic."""

from typing import Any

import numpy as np
import torch

from baselines import Heuristic
from polling_env.actions import SETUP, kind_of, queue_of
from polling_env.policies.encoding import FIRST_SETUP
from polling_env.sb3.training_env import TrainingEnv

_STATES, _UPDATES, _BATCH = 30_000, 600, 512


def imitate_heuristic(actor: torch.nn.Module, env: TrainingEnv) -> None:
    """Fit `actor` to the heuristic's choices along its own runs, where the masks allow them."""
    teacher: Any = Heuristic(env.system).stationary_view()
    features, seen = env.reset(), []
    for _ in range(-(-_STATES // env.num_envs)):
        places = np.eye(env.system.num_queues)[env.batch.server["place"][:, 0]]
        actions = np.array([teacher(row) for row in np.hstack([env.batch.lengths, places])])
        choices = np.where(
            kind_of(actions) == SETUP, FIRST_SETUP + queue_of(actions), kind_of(actions)
        )
        usable = env.allowed[np.arange(env.num_envs), choices]
        seen.append((features[usable], env.allowed[usable], choices[usable]))
        features = env.step(choices)[0]  # type: ignore[assignment]

    inputs, masks, labels = (torch.as_tensor(np.concatenate(c)) for c in zip(*seen, strict=True))
    optimizer = torch.optim.Adam(actor.parameters(), 3e-3)
    for _ in range(_UPDATES):
        batch = torch.randint(len(labels), (_BATCH,))
        scores = actor(inputs[batch]).masked_fill(~masks[batch], -1e8)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(scores, labels[batch]).backward()
        optimizer.step()
