"""How the task's episodes get their random streams, on a single server and on a network alike."""

from abc import abstractmethod
from typing import Any

import numpy as np

from polling_env.envs.native import SubEnvs
from polling_env.envs.task.evaluation import EvaluationEpisodes
from polling_env.envs.task.options import TaskOptions
from polling_env.simulation.streams import derive_seed, keys_for_seed


class TaskRuns(SubEnvs):
    """Independent runs of the task. Their random streams are apart from those of `evaluate`."""

    options: TaskOptions
    _evaluation: EvaluationEpisodes | None = None
    _newly_seeded = False

    def stream_seed(self, seed: int) -> int:
        return derive_seed(seed, "evaluation episodes" if self.options.evaluation else "training")

    def forget(self) -> None:
        self._newly_seeded = True

    def begin(self, which: np.ndarray, keys: np.ndarray, start: Any) -> None:
        if self._evaluation and self._newly_seeded:
            self._evaluation.keys = keys
        self._newly_seeded = False
        self.records["key"][which] = keys[which]
        self._begin(which, start)

    def begin_next(self, which: np.ndarray) -> None:
        self._begin(which, None)

    def _begin(self, which: np.ndarray, start: Any) -> None:
        if self._evaluation:
            self._evaluation.begin(which)
            self.records["key"][which] = self._evaluation.keys[which]
        self._restart(which, start)

    def _use_evaluation_episodes(self) -> None:
        """Until they are given a seed, they have the streams of seed 0."""
        self._evaluation = EvaluationEpisodes(keys_for_seed(self.stream_seed(0), self.count))
        self.opening_info["failed"] = np.False_

    @abstractmethod
    def _restart(self, which: np.ndarray, start: Any) -> None:
        """Put those flagged in the state `start`, or if it is None in one of the task's own."""
