"""Training one network on the track's distribution. It meets no named system and no test system."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from baselines.generalist import Weights, generalist_policy, measure
from baselines.learning.threads import one_core
from polling_env import InputError, PollingSystem, sample_system
from polling_env.evaluation.scoring import score, search_jobs
from polling_env.files.atomic import open_atomic
from polling_env.policies.layers import Layers
from polling_env.sb3 import ActorCritic, SemiMarkovPPO, TaskVecEnv
from polling_env.sb3.joint import JointPPO
from polling_env.simulation.streams import derive_seed


class Band(NamedTuple):
    """The systems of about one size, which make one task."""

    queues: tuple[int, int]
    systems: int
    copies: int


class Plan(NamedTuple):
    """The defaults made the shipped weights."""

    rollouts: int = 960
    bands: tuple[Band, ...] = (
        Band((2, 3), 3000, 1024),
        Band((4, 6), 1500, 512),
        Band((7, 12), 600, 320),
        Band((13, 24), 160, 96),
    )
    rollout_steps: int = 24
    batches: int = 12  # to a rollout
    width: int = 48
    learning_rate: float = 0.004
    entropy: float = 0.17
    validation_share: float = 0.02  # as many systems again as this share of each band's
    seed: int = 0


_EPISODE_STEPS = 800  # the same for all, or the slowest systems would take most of the steps
_SEARCH_EFFORT = 0.1
_CHECKPOINTS, _FINALISTS = 40, 3


def train_generalist(plan: Plan, checkpoint: Path, tell: Callable[[str], None]) -> Weights:
    """Train, going on from `checkpoint` if it exists, and choose among the last few networks."""
    with one_core():
        began = time.process_time()
        pools = [_draw(plan, band, "training", band.systems) for band in plan.bands]
        joint = JointPPO([_model(plan, *both) for both in zip(plan.bands, pools, strict=True)])
        done, kept = _resume(checkpoint, plan, joint.policy)
        for rollout in range(done, plan.rollouts):
            left = 1 - rollout / plan.rollouts
            joint.iterate(
                plan.learning_rate * min(left, (rollout + 1) / 10), plan.entropy * left**2
            )
            if (rollout + 1) * _CHECKPOINTS % plan.rollouts < _CHECKPOINTS:
                kept = [*kept[1 - _FINALISTS :], _snapshot(joint.policy)]
                _save(checkpoint, plan, joint.policy, rollout + 1, kept)
                seconds = time.process_time() - began
                tell(f"{rollout + 1} of {plan.rollouts} rollouts, {seconds:.0f} s")
        measures = [measure(system) for pool in pools for system in pool]
        limits = {name: max(one[name] for one in measures) for name in measures[0]}
        return _choose(plan, [_weights(joint.policy, state, limits) for state in kept], tell)


def _draw(plan: Plan, band: Band, purpose: str, count: int) -> list[PollingSystem]:
    random = np.random.default_rng(derive_seed(plan.seed, f"{purpose} {band.queues}"))
    return [sample_system(random, band.queues) for _ in range(count)]


def _model(plan: Plan, band: Band, systems: list[PollingSystem]) -> SemiMarkovPPO:
    env = TaskVecEnv(
        band.copies,
        systems,
        indices=True,
        search_effort=_SEARCH_EFFORT,
        surprises=True,
        reward_unit="value",
        lopsided_starts=0.25,
        episode_time=np.inf,
        max_episode_steps=_EPISODE_STEPS,
    )
    return SemiMarkovPPO(
        ActorCritic,
        env,
        policy_kwargs={"net_arch": {"pi": [plan.width], "vf": [plan.width]}},
        n_steps=plan.rollout_steps,
        n_epochs=1,
        batch_size=band.copies * plan.rollout_steps // plan.batches,
        gae_lambda=0.95,
        control_variates=True,
        seed=derive_seed(plan.seed, f"network {band.queues}") % 2**32,
        device="cpu",
    )


def _snapshot(policy: Any) -> dict[str, torch.Tensor]:
    return {name: tensor.clone() for name, tensor in policy.state_dict().items()}


def _save(path: Path, plan: Plan, policy: Any, done: int, kept: list[dict]) -> None:
    state = {
        "plan": repr(plan),
        "done": done,
        "kept": kept,
        "optimizer": policy.optimizer.state_dict(),
    }
    with open_atomic(path) as file:
        torch.save(state, file)


def _resume(path: Path, plan: Plan, policy: Any) -> tuple[int, list[dict]]:
    """The episodes start afresh, so the result is not that of an unbroken run."""
    if not path.exists():
        return 0, []
    try:
        state = torch.load(path, weights_only=True)
        if state["plan"] != repr(plan):
            raise ValueError("it is of another plan")
        policy.load_state_dict(state["kept"][-1])
        policy.optimizer.load_state_dict(state["optimizer"])
    except Exception as error:  # torch raises a different kind for each sort of damage
        raise InputError(
            f"cannot resume from {path} ({error}): delete it to start again"
        ) from error
    return state["done"], state["kept"]


def _weights(policy: Any, state: dict[str, torch.Tensor], limits: dict[str, float]) -> Weights:
    policy.load_state_dict(state)
    layers: Layers = policy.actor.export()
    return Weights(layers, {name: tensor.numpy() for name, tensor in state.items()}, limits)


def _choose(plan: Plan, finalists: list[Weights], tell: Callable[[str], None]) -> Weights:
    """By the root mean square of the excess over each system's best, which the worst few decide."""
    counts = [max(1, int(plan.validation_share * band.systems)) for band in plan.bands]
    systems = [
        s
        for band, n in zip(plan.bands, counts, strict=True)
        for s in _draw(plan, band, "validation", n)
    ]
    seed, excesses = derive_seed(plan.seed, "validation"), []
    for system in systems:
        jobs = search_jobs(system, 20_000, 100_000)
        costs = np.array(
            [score(system, generalist_policy(system, w), jobs=jobs, seed=seed) for w in finalists]
        )
        excesses.append(np.minimum(costs / min(costs.min(), 1e300), 2) - 1)
    losses = np.sqrt(np.mean(np.square(excesses), axis=0))
    tell(f"the finalists' excess on {len(systems)} validation systems: {losses.round(4).tolist()}")
    return finalists[losses.argmin()]
