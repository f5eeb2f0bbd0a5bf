"""Choosing the checkpoint to hand over, on streams that no report uses."""

import math
from collections.abc import Sequence

from baselines.learning.job import Job, Point
from baselines.learning.stability import is_stable, scaled_jobs
from polling_env import Policy
from polling_env.evaluation.scoring import score
from polling_env.policies.network import NetworkPolicy
from polling_env.simulation.streams import derive_seed

_FINALISTS, _FINAL_SCALE, _MOST_CHECKS = 5, 15, 6


def validation_cost(job: Job, policy: Policy, scale: int = 1) -> float:
    return score(
        job.system,
        policy,
        jobs=scale * scaled_jobs(job.system, job.settings.validation_jobs or 0),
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
    jobs = job.settings.stability_jobs or 0
    stable = (i for i in order[:_MOST_CHECKS] if is_stable(job.system, policies[i], jobs, job.seed))
    return next(stable, None)
