"""An entry's env for stable-baselines3. It is apart from the others because it imports torch."""

from polling_env.envs.task import TaskVectorEnv
from polling_env.sb3.vec_env import NativeVecEnv, TaskVecEnv, _EpisodeStatistics


class CountedVecEnv(TaskVecEnv):
    """`TaskVecEnv` over counted sub-environments."""

    def __init__(self, native: TaskVectorEnv) -> None:
        NativeVecEnv.__init__(self, native)
        self._statistics = _EpisodeStatistics(self.num_envs)
