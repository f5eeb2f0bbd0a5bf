"""What the rules that follow a fixed sequence of visits share."""

from collections.abc import Sequence

from polling_env.errors import InputError, check_count
from polling_env.model.system import PollingSystem


def check_sequence(sequence: Sequence[int], system: PollingSystem) -> tuple[int, ...]:
    """Return `sequence` if it visits every queue, and none twice in a row."""
    visits = tuple(check_count(queue, "a queue of the sequence") for queue in sequence)
    if visits and max(visits) >= system.num_queues:
        raise InputError(f"the queues count from 0 to {system.num_queues - 1}, not {max(visits)}")
    if missing := set(range(system.num_queues)) - set(visits):
        raise InputError(f"the sequence never visits {system.queue_names[min(missing)]!r}")
    if len(visits) > 1 and any(visits[k - 1] == queue for k, queue in enumerate(visits)):
        raise InputError("the sequence repeats, and would visit a queue twice in a row")
    return visits


def spell_sequence(sequence: Sequence[int], system: PollingSystem) -> str:
    """The queues' names, in order."""
    return " → ".join(system.queue_names[queue] for queue in sequence)


def from_first(sequence: Sequence[int]) -> tuple[int, ...]:
    """The same ring, begun where it reads lowest."""
    return min((*sequence[k:], *sequence[:k]) for k in range(len(sequence)))
