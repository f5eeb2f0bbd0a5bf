"""The dynamic cyclic rules of Browne and Yechiali (1989), as the paper states them.

Each cycle visits every queue once, empty or not, in rising order of an index taken at its start.
A cycle that starts where the server stands needs no set-up there. With a from→to matrix, Dᵢ is the
mean set-up into queue i from the others; that extension is ours.
"""

import math

import numpy as np

from baselines.rule import Memory, Rule, begin_visit, behind_gate, idle, serve, set_up
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model


@kernel
def cycle_index(model: Model, lengths: np.ndarray, i: int, gated: bool) -> float:
    """(xᵢ/μᵢ + Dᵢ)/ρᵢ, or (xᵢ/μᵢ + (1 + ρᵢ)Dᵢ)/ρᵢ if gated."""
    q = model.queues[i]
    if q.load == 0:
        return math.inf
    return (lengths[i] / q.service_rate + (1 + gated * q.load) * q.mean_setup) / q.load


@kernel
def _plan_cycle(memory: Memory, lengths: np.ndarray, gated: bool) -> None:
    """Insertion sort: it is stable and needs no allocation."""
    order = memory.order
    for queue in range(len(order)):
        index, slot = cycle_index(memory.model, lengths, queue, gated), queue
        while slot > 0 and cycle_index(memory.model, lengths, order[slot - 1], gated) > index:
            order[slot] = order[slot - 1]
            slot -= 1
        order[slot] = queue


@kernel
def _is_pointless(model: Model, lengths: np.ndarray) -> bool:
    """Whether a cycle would find no job and take no time."""
    for i in range(len(lengths)):
        if lengths[i] > 0 or model.queues[i].mean_setup > model.instant:
            return False
    return True


@kernel
def _cycle(memory: Memory, lengths: np.ndarray, place: int, gated: bool) -> int:
    visit = memory.visit[0]
    while True:
        if visit.position > 0 and lengths[place] > 0 and not gated:
            return serve(memory, place)
        if visit.position > 0 and gated and behind_gate(memory, lengths, place):
            return serve(memory, place)
        if visit.position == 0 or visit.position == len(lengths):
            if _is_pointless(memory.model, lengths):
                return idle(place)
            _plan_cycle(memory, lengths, gated)
            visit.position = 0
        target = memory.order[visit.position]
        visit.position += 1
        if target != place:
            return set_up(memory, target)
        begin_visit(memory)


@kernel
def _exh_by(memory: Memory, lengths: np.ndarray, place: int) -> int:
    return _cycle(memory, lengths, place, False)


@kernel
def _gate_by(memory: Memory, lengths: np.ndarray, place: int) -> int:
    return _cycle(memory, lengths, place, True)


class ExhaustiveBrowneYechiali(Rule):
    """EXH-BY: each cycle in rising order of (xᵢ/μᵢ + Dᵢ)/ρᵢ, with exhaustive service."""

    stationary = False
    decide = staticmethod(_exh_by)


class GatedBrowneYechiali(Rule):
    """GATE-BY: each cycle in rising order of (xᵢ/μᵢ + (1 + ρᵢ)Dᵢ)/ρᵢ, with gated service."""

    stationary = False
    decide = staticmethod(_gate_by)
