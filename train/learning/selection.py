"""Choosing the checkpoint to hand over, on streams that no report uses."""

import math
from collections.abc import Sequence

import numpy as np

from polling_env import Policy, evaluate
from polling_env.evaluation.scoring import score
from polling_env.learned.network import NetworkPolicy
from polling_env.model.scales import typical_lengths
from polling_env.simulation.streams import derive_seed
from train.learning.job import Job, Point

_FINALISTS, _FINAL_SCALE, _MOST_CHECKS, _CHECK_RUNS = 5, 15, 6, 4


def validation_cost(job: Job, policy: Policy, scale: int = 1) -> float:
    return score(
        job.system,
        policy,
        jobs=scale * (job.settings.validation_jobs or 0),
        seed=derive_seed(job.seed, f"validation {scale}"),
        discount_rate=job.settings.discount_rate,
    )


def choose(job: Job, curve: Sequence[Point], policies: Sequence[NetworkPolicy]) -> int | None:
    """The index of the best checkpoint that proves stable, if any does.

    The last checkpoint and the best by the short validation meet again in a longer one.
    """
    finite = [index for index, point in enumerate(curve) if math.isfinite(point.cost)]
    ranked = sorted(finite, key=lambda index: curve[index].cost)
    finalists = list(dict.fromkeys([*finite[-1:], *ranked]))[:_FINALISTS]
    costs = {index: validation_cost(job, policies[index], _FINAL_SCALE) for index in finalists}
    order = sorted((i for i in finalists if math.isfinite(costs[i])), key=costs.__getitem__)
    order += [index for index in ranked if index not in costs]
    if job.settings.discount_rate:  # the discounted optimum itself need not be stable
        return next(iter(order), None)
    return next((i for i in order[:_MOST_CHECKS] if _is_stable(job, policies[i])), None)


def _is_stable(job: Job, policy: NetworkPolicy) -> bool:
    """Long runs from a backlog well above the usual, which the policy must work off."""
    backlog = np.ceil(5 * typical_lengths(job.system)).astype(int)
    return evaluate(
        job.system,
        policy,
        jobs=(job.settings.stability_jobs or 0) // _CHECK_RUNS,
        replications=_CHECK_RUNS,
        seed=derive_seed(job.seed, "stability check"),
        start={"queues": backlog},
        threads=1,
    ).stable
