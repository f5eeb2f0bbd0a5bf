"""`PollingTask-v0`: the dynamics of `Polling-v0`, with the aids that make them quick to learn."""

from polling_env.envs.task.single import TaskEnv
from polling_env.envs.task.vector import TaskVectorEnv

__all__ = ["TaskEnv", "TaskVectorEnv"]
