"""PPO and DQN on stable-baselines3, with masks and each step's own discount.

This is the only part of the library that imports torch.
"""

from polling_env.sb3.dqn import SemiMarkovDQN
from polling_env.sb3.policies import ActorCritic, DuelingPolicy
from polling_env.sb3.ppo import SemiMarkovPPO
from polling_env.sb3.vec_env import PollingVecEnv, TaskVecEnv

__all__ = [
    "ActorCritic",
    "DuelingPolicy",
    "PollingVecEnv",
    "SemiMarkovDQN",
    "SemiMarkovPPO",
    "TaskVecEnv",
]
