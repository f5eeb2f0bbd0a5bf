"""Training one network on the track's distribution. It meets no named system and no test system."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from baselines.generalist import Generalist, Weights, measure
from baselines.learning.threads import one_core
from polling_env import InputError, PollingSystem, sample_system
from polling_env.evaluation.scoring import score, search_jobs
from polling_env.files.atomic import open_atomic
from polling_env.policies.features import INDEXED_WIDTH
from polling_env.sb3 import ActorCritic, SemiMarkovPPO, TaskVecEnv
from polling_env.sb3.joint import JointPPO
from polling_env.sb3.towers import Actor
from polling_env.simulation.streams import derive_seed


class Band(NamedTuple):
    """The systems of about one size, which make one task."""

    queues: tuple[int, int]
    systems: int
    copies: int


class Stage(NamedTuple):
    """A stretch of training on systems of its own. The rate and the entropy bonus fall to 0."""

    rollouts: int
    share: float  # of each band's systems
    learning_rate: float
    entropy: float
    episode_steps: int  # the same for all, or the slowest systems would take most of the steps
    offsets: bool  # see `JointPPO`. Without them, rewards are centred over all systems.


class Plan(NamedTuple):
    """The defaults made the shipped weights."""

    stages: tuple[Stage, ...] = (
        Stage(960, 1.0, 0.004, 0.17, 800, offsets=False),
        Stage(360, 0.6, 0.003, 0.12, 1600, offsets=True),
    )
    bands: tuple[Band, ...] = (
        Band((2, 3), 3000, 1024),
        Band((4, 6), 1500, 512),
        Band((7, 12), 600, 320),
        Band((13, 24), 160, 96),
    )
    rollout_steps: int = 24
    batches: int = 12  # to a rollout
    width: int = 48
    validation_share: float = 0.02  # as many systems again as this share of each band's
    seed: int = 0


_SEARCH_EFFORT = 0.1
_CHECKPOINTS, _FINALISTS = 40, 3  # in a stage, and the last of them


def train_generalist(plan: Plan, checkpoint: Path, tell: Callable[[str], None]) -> Weights:
    """Train, going on from `checkpoint` if it exists, and choose among the last few networks."""
    state, measures, first = _read(checkpoint, plan), [], 0
    with one_core():
        for number, stage in enumerate(plan.stages):
            purpose = "training" + " again" * number
            pools = [_draw(plan, band, purpose, stage.share) for band in plan.bands]
            measures += [measure(system) for pool in pools for system in pool]
            for _ in _run_stage(plan, stage, pools, state, first):
                with open_atomic(checkpoint) as file:
                    torch.save(state, file)
                tell(f"stage {number + 1}: {state['done'] - first} of {stage.rollouts} rollouts")
            first += stage.rollouts
        limits = {name: max(one[name] for one in measures) for name in measures[0]}
        return _choose(plan, [_weights(plan, kept, limits) for kept in state["kept"]], tell)


def _run_stage(
    plan: Plan, stage: Stage, pools: list[list[PollingSystem]], state: dict[str, Any], first: int
) -> Iterator[None]:
    """Do what is left of it, and pause whenever `state` has been brought up to date."""
    if state["done"] >= first + stage.rollouts:
        return
    models = [_model(plan, stage, *both) for both in zip(plan.bands, pools, strict=True)]
    joint = JointPPO(models, stage.offsets)
    policy = joint.policy
    if state["kept"]:
        policy.load_state_dict(state["kept"][-1])
        policy.optimizer.load_state_dict(state["optimizer"])
    for done in range(state["done"] - first + 1, stage.rollouts + 1):
        left = 1 - (done - 1) / stage.rollouts
        joint.iterate(stage.learning_rate * min(left, done / 10), stage.entropy * left**2)
        if done * _CHECKPOINTS % stage.rollouts < _CHECKPOINTS:
            latest = {name: tensor.clone() for name, tensor in policy.state_dict().items()}
            kept = [*state["kept"][1 - _FINALISTS :], latest]
            state.update(done=first + done, kept=kept, optimizer=policy.optimizer.state_dict())
            yield


def _read(path: Path, plan: Plan) -> dict[str, Any]:
    """A resumed run's episodes start afresh, so its result is not that of an unbroken one."""
    if not path.exists():
        return {"plan": repr(plan), "done": 0, "kept": []}
    try:
        state = torch.load(path, weights_only=True)
        if state["plan"] != repr(plan):
            raise ValueError("it is of another plan")
    except Exception as error:  # torch raises a different kind for each sort of damage
        raise InputError(
            f"cannot resume from {path} ({error}): delete it to start again"
        ) from error
    return state


def _draw(plan: Plan, band: Band, purpose: str, share: float) -> list[PollingSystem]:
    random = np.random.default_rng(derive_seed(plan.seed, f"{purpose} {band.queues}"))
    return [sample_system(random, band.queues) for _ in range(max(1, int(share * band.systems)))]


def _model(plan: Plan, stage: Stage, band: Band, systems: list[PollingSystem]) -> SemiMarkovPPO:
    env = TaskVecEnv(
        band.copies,
        systems,
        indices=True,
        search_effort=_SEARCH_EFFORT,
        surprises=True,
        reward_unit="value",
        lopsided_starts=0.25,
        episode_time=np.inf,
        max_episode_steps=stage.episode_steps,
        centred=not stage.offsets,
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


def _weights(plan: Plan, state: dict[str, torch.Tensor], limits: dict[str, float]) -> Weights:
    actor = Actor((1, INDEXED_WIDTH), plan.width)
    actor.load_state_dict({name: state[f"actor.{name}"] for name in actor.state_dict()})
    return Weights(actor.export(), {name: tensor.numpy() for name, tensor in state.items()}, limits)


def _choose(plan: Plan, finalists: list[Weights], tell: Callable[[str], None]) -> Weights:
    """By the root mean square of the excess over each system's best, which the worst few decide."""
    systems = [
        s for band in plan.bands for s in _draw(plan, band, "validation", plan.validation_share)
    ]
    seed, excesses = derive_seed(plan.seed, "validation"), []
    for system in systems:
        jobs = search_jobs(system, 20_000, 100_000)
        costs = np.array(
            [score(system, Generalist(system, w), jobs=jobs, seed=seed) for w in finalists]
        )
        excesses.append(np.minimum(costs / min(costs.min(), 1e300), 2) - 1)
    losses = np.sqrt(np.mean(np.square(excesses), axis=0))
    tell(f"the finalists' excess on {len(systems)} validation systems: {losses.round(4).tolist()}")
    return finalists[losses.argmin()]
