"""What each choice loses in the usual states of a small system, by the solver's rough values."""

from typing import NamedTuple

import numpy as np

from baselines.rules.paper.heuristic import Heuristic
from polling_env import Exponential, Policy, PollingSystem
from polling_env.actions import SERVE
from polling_env.compile.jit import kernel
from polling_env.envs.task.options import TaskOptions
from polling_env.evaluation.replications import Experiment, RunFailedError
from polling_env.evaluation.simulator import Steps
from polling_env.features.encoding import (
    FIRST_SETUP,
    Encoding,
    encode,
    feature_shape,
    is_service_forced,
    mask_restricted,
    to_model_action,
)
from polling_env.model.scales import setup_laws
from polling_env.policies.table import TablePolicy
from polling_env.simulation.start import read_start
from polling_env.simulation.streams import keys_for_seed
from polling_env.solver.approximate_values import ApproximateValues
from polling_env.solver.boxes import crop
from polling_env.solver.sizing import count_states
from polling_env.theory.fluid.lot_schedule import find_lot_schedule

_JOBS, _DRAWS, _MOST_BACKLOG = 20_000, 1200, 2000
_MOST_STATES, _LEAST_SHARE = 80_000, 0.75  # caps may shrink to this share of those wanted
_OTHER_LAWS = 10  # times as slow to solve as exponential ones
_HORIZONS = 3  # of the task, for the discount
_TRUSTED, _MOST_BEYOND = 0.85, 0.15  # shares of the caps, and of the steps
_SCATTER, _MISPLACED = 0.6, 0.3


class Lessons(NamedTuple):
    """A row for each state with a choice."""

    features: np.ndarray  # float16[state, queue, feature]
    regrets: np.ndarray  # [state, choice], infinite if it is not open. See `find_lessons`.
    shares: np.ndarray  # how often each state is met; they sum to 1


def find_lessons(
    system: PollingSystem, options: TaskOptions, random: np.random.Generator
) -> Lessons | None:
    """None if the system is too large to solve quickly.

    Half of the states are the optimal policy's, and half are scattered about those. A policy's mean
    regret over its own states is its gap, as a share of the optimal cost.
    """
    try:
        caps = _choose_caps(system, _visit(system, Heuristic(system), random)[0])
        if caps is None:
            return None
        values = ApproximateValues(system, caps, 1 / (_HORIZONS * options.pace(system).horizon))
        if not values.settled:
            return None
        edges = np.ceil(_TRUSTED * caps).astype(np.int64)
        table = TablePolicy(system, crop(values.actions, edges))
        visited, cost = _visit(system, table, random)
    except RunFailedError:
        return None
    if (visited[:, :-1] > edges).any(axis=1).mean() > _MOST_BEYOND:
        return None
    encoding = options.encoding(system)
    choosing = visited[_open_choices(encoding, visited).sum(axis=1) > 1]
    drawn = choosing[random.integers(len(choosing), size=_DRAWS)]
    states = np.vstack([drawn, _scatter(drawn, random)])
    states = states[(states[:, :-1] <= edges).all(axis=1)]
    states = states[_open_choices(encoding, states).sum(axis=1) > 1]
    states, counts = np.unique(states, axis=0, return_counts=True)
    features = np.zeros((len(states), *feature_shape(encoding)), np.float32)
    _encode_all(encoding, states, features)
    regrets = _regrets(values, encoding, states) * len(choosing) / cost
    return Lessons(features.astype(np.float16), regrets.astype(np.float32), counts / counts.sum())


def _visit(
    system: PollingSystem, policy: Policy, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The states of one run, as rows of the lengths and the place, and its whole cost."""
    seen = []

    def note(steps: Steps) -> np.ndarray:
        seen.append(np.column_stack([steps.lengths, steps.records["place"]]))
        return np.zeros(1)

    experiment = Experiment(system, policy, read_start(None, system.num_queues), 1, note)
    keys = keys_for_seed(int(random.integers(2**32)), 1)
    cost = experiment.long_runs(keys, _JOBS // 10, _JOBS, _MOST_BACKLOG)[0].whole.cost
    return np.concatenate(seen), cost


def _choose_caps(system: PollingSystem, visited: np.ndarray) -> np.ndarray | None:
    often = np.quantile(visited[:, :-1], 0.98, axis=0)
    wanted = np.maximum(1.3 * often, 2 * find_lot_schedule(system).usual) + 5
    laws = [law for law in (*system.service_times, *setup_laws(system)) if 0 < law.mean < np.inf]
    effort = 1 if all(isinstance(law, Exponential) for law in laws) else _OTHER_LAWS
    share = min(1, _MOST_STATES / (effort * count_states(wanted))) ** (1 / len(wanted))
    return (share * wanted).astype(np.int64) if share >= _LEAST_SHARE else None


def _scatter(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A network strays from the optimal policy's states, and must find its way back."""
    lengths, places, rows = states[:, :-1], states[:, -1], np.arange(len(states))
    lengths = np.rint(lengths * random.lognormal(0, _SCATTER, lengths.shape)).astype(np.int64)
    moved = random.random(len(states)) < _MISPLACED
    places = np.where(moved, random.integers(lengths.shape[1], size=len(states)), places)
    lengths[rows, places] *= ~moved | (random.random(len(states)) < 0.5)
    return np.column_stack([lengths, places])


def _regrets(values: ApproximateValues, encoding: Encoding, states: np.ndarray) -> np.ndarray:
    lengths, places = states[:, :-1], states[:, -1]
    choices = range(FIRST_SETUP + lengths.shape[1])
    actions = np.array(
        [[to_model_action(c, place) for c in choices] for place in range(len(choices))]
    )
    costs = np.take_along_axis(values.action_values(lengths, places), actions[places], axis=1)
    costs[~_open_choices(encoding, states)] = np.inf
    regrets = costs - costs.min(axis=1, keepdims=True)
    regrets[:, SERVE] *= encoding.stride[places]
    return regrets


def _open_choices(encoding: Encoding, states: np.ndarray) -> np.ndarray:
    """Rows of False where the server can only serve."""
    open_ = np.zeros((len(states), FIRST_SETUP + len(encoding.work)), bool)
    _write_choices(encoding, states, open_)
    return open_


@kernel(forceinline=False)
def _write_choices(encoding: Encoding, states: np.ndarray, open_: np.ndarray) -> None:
    for k in range(len(states)):
        if not is_service_forced(encoding, states[k, :-1], states[k, -1]):
            mask_restricted(encoding, states[k, :-1], states[k, -1], open_[k])


@kernel(forceinline=False)
def _encode_all(encoding: Encoding, states: np.ndarray, features: np.ndarray) -> None:
    for k in range(len(states)):
        encode(encoding, states[k, :-1], states[k, -1], 0.0, features[k])
