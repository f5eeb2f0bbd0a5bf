"""One training, from a `Job` to an `Outcome`."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import LinearSchedule

from baselines import Heuristic
from baselines.learning.checkpoint import load_checkpoint, save_checkpoint
from baselines.learning.job import Job, Outcome, Point
from baselines.learning.runs import CHECKPOINT_FILE, TENSORBOARD_FOLDER, write_curve
from baselines.learning.selection import choose, validation_cost
from baselines.learning.warm_start import imitate_heuristic
from polling_env import trace
from polling_env.envs.task_steps import Episodes
from polling_env.policies.encoding import build_encoding
from polling_env.policies.network import NetworkPolicy
from polling_env.sb3.training_env import TrainingEnv
from polling_env.simulation.streams import derive_seed
from polling_env.theory import top_priority_queues

Progress = Callable[[int, list[Point]], None]
_ATTEMPTS = 3
_one_at_a_time = threading.Lock()


def train(job: Job, folder: Path | None = None, progress: Progress | None = None) -> Outcome:
    """Train, validate and choose; start afresh if no checkpoint is stable.

    With a `folder`, log to it and resume from its checkpoint.
    """
    with _one_core():
        monitor = _Monitor(job, folder, progress)
        outputs: Any = [TensorBoardOutputFormat(str(folder / TENSORBOARD_FOLDER))] if folder else []
        with closing(Logger(None, outputs)) as logger:
            if folder and (folder / CHECKPOINT_FILE).exists():
                model = monitor.resume(folder / CHECKPOINT_FILE)
            else:
                model = monitor.begin_attempt(0)
            while True:
                model.set_logger(logger)
                remaining = monitor.total - model.num_timesteps
                model.learn(remaining, monitor, log_interval=None, reset_num_timesteps=False)
                outcome = monitor.conclude()
                if outcome.policy or monitor.attempt + 1 == _ATTEMPTS:
                    return outcome
                model = monitor.begin_attempt(monitor.attempt + 1)


def build_algorithm(job: Job, attempt: int) -> Any:
    system, settings = job.system, job.settings
    rate = settings.training_rate or 0.0
    encoding = build_encoding(
        system, settings.discount_rate, bool(settings.shared_weights), settings.reach
    )
    episodes = Episodes(settings.episode_time or 0.0, settings.lopsided_starts)
    return settings.build(
        TrainingEnv(settings.envs, system, encoding, rate, settings.reward == "shaped", episodes),
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        batch_size=settings.batch_size,
        max_grad_norm=settings.max_grad_norm,
        normalize_values=settings.normalize_values,
        constant_discount=settings.constant_discount,
        gamma=math.exp(-rate * _mean_step(job)) if settings.constant_discount else 1.0,
        seed=derive_seed(job.seed, "network" + " again" * attempt) % 2**32,
        device="cpu",
    )


def _mean_step(job: Job) -> float:
    """The mean time between the heuristic's decisions, forced services aside."""
    system, seed = job.system, derive_seed(job.seed, "mean step")
    run = trace(system, Heuristic(system), horizon=5000 / sum(system.arrival_rates), seed=seed)
    top = top_priority_queues(system, job.settings.discount_rate)
    return run.horizon / sum(
        e.event in ("idle", "setup") or (e.event == "serve" and e.queue not in top)
        for e in run.events
    )


@contextmanager
def _one_core() -> Iterator[None]:
    """Networks this small are no faster on more threads, and results would depend on their number.

    SB3 draws from global generators, so threads of one process must also take turns.
    """
    with _one_at_a_time:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)  # Adam's moments of dead units would slow every update
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(threads)


class _Monitor(BaseCallback):
    """Validates and saves checkpoints between rollouts, where a run can be taken up exactly."""

    trainee: Any

    def __init__(self, job: Job, folder: Path | None, progress: Progress | None) -> None:
        super().__init__()
        self.job, self.folder, self.progress = job, folder, progress
        self.total = job.settings.steps or 0
        self.began = time.thread_time()
        self.heuristic = validation_cost(job, Heuristic(job.system))
        self.attempt, self.diverged = 0, False
        self.curve: list[Point] = []  # of all attempts, their steps counted on
        self.policies: list[NetworkPolicy] = []  # of this attempt: the curve's last points

    def begin_attempt(self, attempt: int) -> Any:
        self.attempt, self.diverged, self.policies = attempt, False, []
        self.trainee = build_algorithm(self.job, attempt)
        if self.job.settings.warm_start:
            imitate_heuristic(self.trainee.policy.actor, self.trainee.env)
        return self.trainee

    def resume(self, path: Path) -> Any:
        self.trainee = build_algorithm(self.job, 0)
        self.attempt, self.curve, layers = load_checkpoint(path, self.trainee)
        encoding = self.trainee.env.encoding
        self.policies = [NetworkPolicy(self.job.system, encoding, one) for one in layers]
        self.began -= self.curve[-1].seconds
        return self.trainee

    def _on_step(self) -> bool:
        return not self.diverged

    def _on_rollout_start(self) -> None:
        steps, parts = self.trainee.num_timesteps, self.job.settings.checkpoints
        last = self.curve[-1].steps - self.attempt * self.total if self.policies else 0
        if steps * parts // self.total > last * parts // self.total:
            self._validate()
            if self.folder and not self.diverged:
                layers = [policy.layers for policy in self.policies]
                path = self.folder / CHECKPOINT_FILE
                save_checkpoint(path, self.trainee, self.attempt, self.curve, layers)
                write_curve(self.folder, self.curve)
        if self.progress:
            self.progress(steps, self.curve)

    def _on_training_end(self) -> None:
        self._validate()
        if self.progress:
            self.progress(self.total, self.curve)

    def _validate(self) -> None:
        model = self.trainee
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            self.diverged = True
            return
        policy = NetworkPolicy(self.job.system, model.env.encoding, model.policy.actor.export())
        cost = validation_cost(self.job, policy)
        steps = self.attempt * self.total + model.num_timesteps
        self.curve.append(Point(steps, self._seconds(), cost, self.heuristic))
        self.policies.append(policy)
        if math.isfinite(cost):
            self.logger.record("validation/cost", cost)
        self.logger.record("validation/heuristic", self.heuristic)
        self.logger.dump(steps)

    def _seconds(self) -> float:
        return round(time.thread_time() - self.began, 2)

    def conclude(self) -> Outcome:
        points = self.curve[len(self.curve) - len(self.policies) :]
        index = choose(self.job, points, self.policies)
        notes = ["the weights diverged, so training stopped early"] * self.diverged
        if index is None:
            notes.append(f"no checkpoint of {self.attempt + 1} attempts kept every queue stable")
            return Outcome(None, "; ".join(notes), self.curve, None, self._seconds())
        chosen = points[index]
        if self.attempt:
            notes.append(f"it took {self.attempt + 1} attempts to find a stable policy")
        if chosen.cost > 1.05 * chosen.heuristic:
            excess = chosen.cost / chosen.heuristic - 1
            notes.append(f"it cost {excess:.0%} more than the heuristic in validation")
        note = "; ".join(notes)
        return Outcome(self.policies[index], note, self.curve, chosen.steps, self._seconds())
