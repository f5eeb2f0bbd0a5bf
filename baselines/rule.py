"""What the rules share: one kind of memory, and the moves that they are built from."""

from typing import Any, NamedTuple

import numpy as np

from polling_env.actions import IDLE, SERVE, SETUP, action_for
from polling_env.policies.compiled import CompiledPolicy
from polling_env.simulation.dynamics import POLICY_STREAM
from polling_env.simulation.jit import kernel
from polling_env.simulation.layout import Model, build_model, padded, record
from polling_env.simulation.streams import substream

UNGATED = -1
VISIT = record(
    served="i8",  # jobs served since the last set-up
    gate="i8",  # jobs left behind the gate, or UNGATED before it has closed
    position="i8",  # how many queues of the current cycle have been begun
    stream="u8",
)


class Memory(NamedTuple):
    """All that a rule reads and remembers."""

    model: Model
    visit: np.ndarray  # VISIT[1]
    order: np.ndarray  # int[N], for rules that plan a cycle
    limits: np.ndarray  # the rule's own whole-number parameters


class Rule(CompiledPolicy):
    """A baseline. Subclasses set `decide`, and `limits` if they have parameters."""

    limits: tuple[int, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        """Release 0.1 spelt two of the hooks with an underscore."""
        super().__init_subclass__(**options)
        for name in ("decide", "stationary"):
            if f"_{name}" in vars(cls):
                setattr(cls, name, vars(cls)[f"_{name}"])

    def new_memory(self, key: np.uint64) -> Memory:
        visit = padded(np.zeros(1, VISIT))
        visit["gate"], visit["stream"] = UNGATED, substream(key, POLICY_STREAM)
        order = np.arange(self.system.num_queues, dtype=np.int64)
        return Memory(build_model(self.system), visit, order, np.array(self.limits, np.int64))


@kernel
def serve(memory: Memory, place: int) -> int:
    visit = memory.visit[0]
    visit.served += 1
    if visit.gate > 0:
        visit.gate -= 1
    return action_for(place, SERVE)


@kernel
def set_up(memory: Memory, target: int) -> int:
    begin_visit(memory)
    return action_for(target, SETUP)


@kernel
def idle(place: int) -> int:
    return action_for(place, IDLE)


@kernel
def begin_visit(memory: Memory) -> None:
    memory.visit[0].served, memory.visit[0].gate = 0, UNGATED


@kernel
def behind_gate(memory: Memory, lengths: np.ndarray, place: int) -> bool:
    """Close the gate if this visit has not yet, and say whether a job waits behind it."""
    visit = memory.visit[0]
    if visit.gate == UNGATED:
        visit.gate = lengths[place]
    return visit.gate > 0 and lengths[place] > 0


@kernel
def go_to(memory: Memory, lengths: np.ndarray, place: int, target: int) -> int:
    """Begin a visit to `target`. Where the server stands that needs no set-up."""
    if target != place:
        return set_up(memory, target)
    begin_visit(memory)
    if lengths[place] == 0:
        return idle(place)
    behind_gate(memory, lengths, place)
    return serve(memory, place)


@kernel
def next_with_work(lengths: np.ndarray, place: int) -> int:
    """The next non-empty queue in cyclic order, or `place` if no other has work."""
    for target in range(place + 1, len(lengths)):
        if lengths[target] > 0:
            return target
    for target in range(place):
        if lengths[target] > 0:
            return target
    return place
