"""The system that each copy of the task runs, stacked so that one kernel call steps them all."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from polling_env.compile.jit import kernel
from polling_env.envs.arguments import read_system
from polling_env.envs.task.evaluation import evaluation_time, failure_penalty, step_limit
from polling_env.envs.task.options import TaskOptions, check_arrivals
from polling_env.envs.task.time_scales import EPISODE_SHARE, find_time_scales
from polling_env.errors import InputError
from polling_env.features.encoding import Encoding
from polling_env.files.loading import SystemLike
from polling_env.model.coverage import covers
from polling_env.model.system import PollingSystem
from polling_env.simulation.layout import Model, build_model, record
from polling_env.simulation.writable import WritableArrays

Sampler = Callable[[np.random.Generator], SystemLike]
Systems = SystemLike | Sequence[SystemLike] | Sampler

_EMPTY_STARTS = 0.3
_NOT_BY_QUEUE = ("samples", "aids", "period", "present", "visits", "outlooks")
_AIDS = record(
    rate="f8",  # the α of `info["discount"]`
    shaped="?",
    restricted="?",
    random_starts="?",
    forced="?",  # services that leave no choice are part of the step before them
    surprises="?",  # they are asked for, and arrivals are such that their mean is known to be 0
    reward_unit="f8",
    reward_rate="f8",  # the usual reward per unit of time, without its sign
    centre="f8",  # see `TaskOptions.fixed_centre`
    least_cmu="f8",
    wait="f8",  # the least time that a choice to idle lasts
    empty_starts="f8",  # the share of episodes that start empty
    lopsided_starts="f8",
    largest_start="f8",
    period="f8",  # a random start is at any time within the first
    episode_time="f8",
    max_backlog="f8",
    # These three are for `EvaluationEpisodes`, and otherwise 0.
    runaway="f8",  # the final backlog above which an episode fails
    step_limit="f8",
    penalty="f8",
)


class Task(NamedTuple):
    """The task's options for one system, as kernels read them."""

    aids: np.ndarray  # _AIDS[1]
    second_moments: np.ndarray  # of `Model.times`
    start_lengths: np.ndarray  # the means of a random start


def build_task(system: PollingSystem, options: TaskOptions) -> Task:
    check_arrivals(system)
    count, pace, unit = system.num_queues, options.pace(system), options.unit(system)
    usual = pace.usual
    runaway = _runaway_backlog(system, usual)
    episode_time = EPISODE_SHARE * pace.settling
    if options.is_generic:  # its return is logged, so it should span what the discount does
        episode_time = max(episode_time, pace.horizon)
    period = (system.period or 0.0) * options.random_starts
    aids = {
        "rate": options.discount_rate or options.training_rate or 1 / pace.horizon,
        "shaped": options.is_shaped(system),
        "restricted": options.restricted,
        "random_starts": options.random_starts,
        "forced": options.restricted and options.forced_services,
        "surprises": options.surprises and covers("the shaped reward", system),
        "reward_unit": unit,
        "reward_rate": options.cost_rate(system) / unit,
        "centre": options.fixed_centre(system),
        "least_cmu": build_model(system).queues["cmu"].min(),
        "wait": options.repeats(system)[1],
        "empty_starts": _EMPTY_STARTS,
        "lopsided_starts": options.lopsided_starts,
        "largest_start": min(runaway, options.max_backlog or runaway) / 2,
        "period": period,
        "episode_time": (options.episode_time or episode_time) + period,
        "max_backlog": options.max_backlog or runaway,
    }
    if options.evaluation:
        aids |= _evaluation_settings(system, options)
    moments = [
        [(system.setup_time(i, j) if i != j else service).second_moment for j in range(count)]
        for i, service in enumerate(system.service_times)
    ]
    return Task(
        aids=np.array([tuple(aids.get(name, 0) for name in _AIDS.names or ())], _AIDS),
        second_moments=np.array(moments),
        start_lengths=usual + (usual > 0) / count,
    )


def _runaway_backlog(system: PollingSystem, typical: np.ndarray) -> float:
    """A number of jobs that a reasonable policy hardly ever lets wait."""
    return 10 * typical.sum() + 40 + system.room[np.isfinite(system.room)].sum()


def _evaluation_settings(system: PollingSystem, options: TaskOptions) -> dict[str, Any]:
    """The settings that `evaluation=True` replaces. They are the same whatever the aids."""
    time = options.episode_time or evaluation_time(system)
    runaway = _runaway_backlog(system, find_time_scales(system, False).usual)
    return {
        "random_starts": False,
        "episode_time": time,
        "max_backlog": np.inf,  # a backlog is judged only at the end: one long job can cause a peak
        "runaway": options.max_backlog or runaway,
        "step_limit": step_limit(system, time),
        "penalty": failure_penalty(system, runaway),
    }


class SystemStack(WritableArrays):
    """Each copy's `Model`, `Task` and `Encoding`: copy b's are at `rows[b]` of every array.

    Listed systems have a row each. A sampler's are written over the row of the copy that drew them.
    A system with fewer queues than the task is padded with ones that no job or set-up reaches.
    """

    def __init__(self, count: int, source: Systems, options: TaskOptions) -> None:
        self._sampler = source if callable(source) else None
        listed = [source(np.random.default_rng(0))] if callable(source) else _as_list(source)
        self._systems = [read_system(system) for system in listed]
        self.num_queues = options.max_queues or max(s.num_queues for s in self._systems)
        self.varies = len(listed) > 1 or self._sampler is not None
        self.options = options.for_systems(self._systems, self.varies)
        self.rows = np.arange(count) if self._sampler else np.zeros(count, np.int64)
        copies, first = count if self._sampler else len(listed), self._parts(self._systems[0])
        self._arrays = [
            [np.repeat(field[None], copies, axis=0) for field in part] for part in first
        ]
        for row in range(1, len(listed)):
            self._write(row, self._systems[row])
        self._systems *= count if self._sampler else 1
        self._first_rate = float(self.aids["reward_rate"][0])

    def __len__(self) -> int:
        return len(self._systems)

    @property
    def arrays(self) -> tuple:
        """For `row_of`. Plain tuples cross from Python several times faster than named ones."""
        return tuple(map(tuple, self._arrays))

    @property
    def aids(self) -> np.ndarray:
        """The `Task.aids` of each copy, or of one if they are all alike."""
        return Task(*self._arrays[1]).aids[self.rows if self.varies else slice(1), 0]

    @property
    def paces(self) -> np.ndarray:
        """How fast each of `aids` earns rewards against the first system, whatever their units."""
        return self.aids["reward_rate"] / self._first_rate

    def system_of(self, copy: int) -> PollingSystem:
        return self._systems[self.rows[copy]]

    def draw(self, copies: Iterable[int], keys: np.ndarray) -> None:
        """Give each of `copies` the system that follows from its entry in `keys`."""
        for copy in copies:
            random = np.random.default_rng(keys[copy])
            if self._sampler is None:
                self.rows[copy] = random.integers(len(self._systems))
            else:
                system = read_system(self._sampler(random))
                self._write(copy, system)
                self._systems[copy] = system

    def _parts(self, system: PollingSystem) -> list[list[np.ndarray]]:
        if (lacking := self.num_queues - system.num_queues) < 0:
            raise InputError(
                f"{system.name} has {system.num_queues} queues, and the task has room for "
                f"{self.num_queues}: give it a larger max_queues"
            )
        task = build_task(system, self.options)
        parts: tuple[Any, ...] = build_model(system), task, self.options.encoding(system)
        return [[_padded(k, v, lacking) for k, v in part._asdict().items()] for part in parts]

    def _write(self, row: int, system: PollingSystem) -> None:
        for arrays, part in zip(self._arrays, self._parts(system), strict=True):
            for index, field in enumerate(part):
                if field.ndim != 1:
                    arrays[index][row] = field
                    continue
                if (lacking := len(field) - arrays[index].shape[1]) > 0:  # tables vary in length
                    arrays[index] = np.pad(arrays[index], ((0, 0), (0, lacking)))
                arrays[index][row, : len(field)] = field


def _padded(name: str, field: Any, lacking: int) -> np.ndarray:
    """A field of a `Model`, `Task` or `Encoding`, with `lacking` more queues."""
    array = np.asarray(field)
    if not (lacking and array.ndim and len(array)) or name in _NOT_BY_QUEUE:
        return array
    axes = 1 if name == "neighbours" else 2
    shape = [size + lacking * (axis < axes) for axis, size in enumerate(array.shape)]
    padded = np.zeros(shape, array.dtype)
    if name == "queues":
        padded["mean_gap"], padded["service_rate"], padded["plain"] = np.inf, 1.0, True
    elif name == "avoided":
        padded[:] = True
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _as_list(source: SystemLike | Sequence[SystemLike]) -> list[SystemLike]:
    if isinstance(source, str | os.PathLike | Mapping) or not isinstance(source, Iterable):
        return [source]
    if not (listed := list(source)):
        raise InputError("the list of systems is empty")
    return listed


@kernel
def row_of(arrays: tuple, row: int) -> tuple[Model, Task, Encoding]:
    """One system of `SystemStack.arrays`, as views."""
    models, tasks, encodings = Model(*arrays[0]), Task(*arrays[1]), Encoding(*arrays[2])
    model = Model(
        models.queues[row],
        models.times[row],
        models.setup_costs[row],
        models.samples[row],
        models.load[row],  # type: ignore[index]
        models.arrival_rate[row],  # type: ignore[index]
        models.instant[row],  # type: ignore[index]
        models.stall_limit[row],  # type: ignore[index]
        models.has_forbidden[row],  # type: ignore[index]
    )
    encoding = Encoding(
        encodings.work[row],
        encodings.cost[row],
        encodings.traits[row],
        encodings.top_priority[row],
        encodings.instant[row],
        encodings.detour[row],
        encodings.rank[row],
        encodings.reach_per_job[row],
        encodings.avoided[row],
        encodings.first_stop[row],
        encodings.stride[row],
        encodings.period[row],
        encodings.sparse[row],
        encodings.present[row],
        encodings.feasible[row],
        encodings.queue_terms[row],
        encodings.pair_terms[row],
        encodings.neighbours[row],
        encodings.visits[row],
        encodings.outlooks[row],
    )
    return (
        model,
        Task(tasks.aids[row], tasks.second_moments[row], tasks.start_lengths[row]),
        encoding,
    )
