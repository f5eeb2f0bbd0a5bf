"""One training, from a `Job` to an `Outcome`."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import LinearSchedule

from baselines import Heuristic
from polling_env import trace
from polling_env.learned.encoding import build_encoding
from polling_env.learned.network import NetworkPolicy
from polling_env.sb3.training_env import TrainingEnv
from polling_env.simulation.streams import derive_seed
from polling_env.theory import top_priority_queues
from train.learning.checkpoint import load_checkpoint, save_checkpoint
from train.learning.job import Job, Outcome, Point
from train.learning.runs import CHECKPOINT_FILE, TENSORBOARD_FOLDER, write_curve
from train.learning.selection import choose, validation_cost
from train.learning.warm_start import imitate_heuristic

Progress = Callable[[int, list[Point]], None]
_one_at_a_time = threading.Lock()


def train(job: Job, folder: Path | None = None, progress: Progress | None = None) -> Outcome:
    """Train, validate and choose. With a `folder`, log to it and resume from its checkpoint."""
    with _one_core():
        model = build_model(job)
        monitor = _Monitor(job, model, folder, progress)
        if folder and (folder / CHECKPOINT_FILE).exists():
            monitor.resume(folder / CHECKPOINT_FILE)
        elif job.settings.warm_start:
            imitate_heuristic(model.policy.actor, model.env)

        outputs: Any = [TensorBoardOutputFormat(str(folder / TENSORBOARD_FOLDER))] if folder else []
        model.set_logger(Logger(None, outputs))
        try:
            remaining = monitor.total - model.num_timesteps
            model.learn(remaining, monitor, log_interval=None, reset_num_timesteps=False)
        finally:
            model.logger.close()
        return monitor.conclude()


def build_model(job: Job) -> Any:
    system, settings = job.system, job.settings
    rate = settings.training_rate or 0.0
    encoding = build_encoding(system, settings.discount_rate, bool(settings.shared_weights))
    return settings.build(
        TrainingEnv(settings.envs, system, encoding, rate, shaped=settings.reward == "shaped"),
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        batch_size=settings.batch_size,
        max_grad_norm=settings.max_grad_norm,
        normalize_values=settings.normalize_values,
        constant_discount=settings.constant_discount,
        gamma=math.exp(-rate * _mean_step(job)) if settings.constant_discount else 1.0,
        seed=derive_seed(job.seed, "network") % 2**32,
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

    def __init__(
        self, job: Job, model: Any, folder: Path | None, progress: Progress | None
    ) -> None:
        super().__init__()
        self.job, self.trainee, self.folder, self.progress = job, model, folder, progress
        self.total = job.settings.steps or 0
        self.heuristic = validation_cost(job, Heuristic(job.system))
        self.curve: list[Point] = []
        self.policies: list[NetworkPolicy] = []
        self.began = time.thread_time()
        self.diverged = False

    def resume(self, path: Path) -> None:
        self.curve, layers = load_checkpoint(path, self.trainee)
        encoding = self.trainee.env.encoding
        self.policies = [NetworkPolicy(self.job.system, encoding, one) for one in layers]
        self.began -= self.curve[-1].seconds

    def _on_step(self) -> bool:
        return not self.diverged

    def _on_rollout_start(self) -> None:
        steps, parts = self.trainee.num_timesteps, self.job.settings.checkpoints
        last = self.curve[-1].steps if self.curve else 0
        if steps * parts // self.total > last * parts // self.total:
            self._validate()
            if self.folder and not self.diverged:
                layers = [policy._layers for policy in self.policies]
                save_checkpoint(self.folder / CHECKPOINT_FILE, self.trainee, self.curve, layers)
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
        seconds = round(time.thread_time() - self.began, 2)
        self.curve.append(Point(model.num_timesteps, seconds, cost, self.heuristic))
        self.policies.append(policy)
        if math.isfinite(cost):
            self.logger.record("validation/cost", cost)
        self.logger.record("validation/heuristic", self.heuristic)
        self.logger.dump(model.num_timesteps)

    def conclude(self) -> Outcome:
        index = choose(self.job, self.curve, self.policies)
        seconds = round(time.thread_time() - self.began, 2)
        notes = ["the weights diverged, so training stopped early"] * self.diverged
        if index is None:
            notes.append("no checkpoint kept every queue stable")
            return Outcome(None, "; ".join(notes), self.curve, None, seconds)
        chosen = self.curve[index]
        if chosen.cost > 1.05 * chosen.heuristic:
            excess = chosen.cost / chosen.heuristic - 1
            notes.append(f"it cost {excess:.0%} more than the heuristic in validation")
        return Outcome(self.policies[index], "; ".join(notes), self.curve, chosen.steps, seconds)
