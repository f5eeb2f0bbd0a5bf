"""A convex relaxation of the average cost, in its dual form: the search for a certificate.

Let x be the queue lengths and p the server's place. For a group G of queues, a single one or a
family, let Z_G count the jobs that have come to G since the server left it. Take

    h = φ_p + b_p·x + x'Qx/2 + Σ_G (v_Gp·Z_G − w_G·Z_G²).

Under a stable policy h has no drift. So if every action in every state has

    its expected cost + the expected change of h ≥ g × its mean duration,

then no stable policy costs less than g. Only two moments of each time enter. The left side is
linear in x and Z, but for the w·Z² of a set-up into G, which is replaced by a tangent. As those
jobs are still waiting, x and the Z's split each queue into layers, and it is enough that each
layer's slope and each action's constant are not negative. That is a second-order cone program.

In the code, φ is `phi`, Q is `q` and g is `gain`; b, v and w keep their names. A `_Level` holds the
terms of one partition into groups: the single queues, or the families. Times are counted in mean
gaps between arrivals, and costs are scaled to about 1 per queue.
"""

from typing import NamedTuple

import numpy as np

from polling_env.model.scales import companions, mean_services, typical_lengths
from polling_env.model.system import PollingSystem
from polling_env.theory.conic import Rows, Term, Variables, maximise, stack

# For a whole number, Z² ≥ (2k + 1)Z − k(k + 1). These k are used.
_CHORDS = np.arange(3)


class _Actions(NamedTuple):
    """Every allowed service, wait for an arrival and set-up."""

    origin: np.ndarray
    target: np.ndarray
    serves: np.ndarray
    mean: np.ndarray
    square: np.ndarray  # E[T²]; 0 for a wait, which ends with its one order
    lump: np.ndarray


class _Level:
    """A partition of the queues into groups, and the variables of their absences."""

    def __init__(self, program: "Relaxation", groups: np.ndarray, views: np.ndarray) -> None:
        costs, actions, new = program.costs, program.actions, program.variables.new
        self.groups, count = groups, groups.max() + 1
        self.inside = groups == np.arange(count)[:, None]  # [group, place]
        cheapest = np.where(self.inside & (costs > 0), costs, np.inf).min(axis=1)
        self.weights = costs / cheapest[groups]  # what a job adds to Z: 0, or at least 1
        self.flow = self.inside @ (self.weights * program.arrivals)
        self.noise = self.inside @ (self.weights**2 * program.spreads)
        typical, cycle = 1 + self.inside @ (self.weights * program.typical), program.cycle
        self.w = new(cycle / typical**2)
        self.v = _shared(program.variables, views[self.inside.argmax(axis=1)], cycle / typical)
        self.enters = groups[actions.origin] != groups[actions.target]
        self.enters &= self.flow[groups[actions.target]] > 0
        self.entered = groups[actions.target[self.enters]]
        self.entry = np.maximum(np.cumsum(self.enters) - 1, 0)  # by action
        # Each entry splits w between a tangent of slope e, which lies t too low at 0, and chords.
        found = typical[self.entered if len(self.entered) else [0], None]
        self.cones = new(cycle / found ** np.array([2, 0, 1]))
        self.chords = new(cycle / found**2 * np.ones(len(_CHORDS) if count == len(groups) else 1))


class Relaxation:
    """The program for one system.

    Args:
        families: Each queue's family, numbered from 0; None for no absences from families.
        pooled: Let a queue's terms tell only whether the server is at it, in its family or
            elsewhere. That leaves N² rows of the N³, and a weaker bound.
        scale: A rough size of the cost, for the solver's sake.
    """

    def __init__(
        self, system: PollingSystem, families: np.ndarray | None, pooled: bool, scale: float
    ) -> None:
        count, total = system.num_queues, sum(system.arrival_rates)
        self.arrivals = np.array(system.arrival_rates) / total
        self.spreads = self.arrivals * (1 + companions(system))  # the arrivals' variance per time
        self.unit = scale / count
        # Queues that are free or get no jobs have no terms but a multiplier for their service.
        self.costs = np.where(self.arrivals > 0, system.holding_costs, 0) / self.unit
        self.actions = _list_actions(system, total, self.unit)
        self.variables = variables = Variables()
        self.typical = typical_lengths(system)
        self.cycle, typical, own = 1 + self.typical.sum(), 1 + self.typical, np.arange(count)
        same_family = (
            np.eye(count, dtype=bool) if families is None else families[:, None] == families
        )
        self.views = same_family + np.eye(count, dtype=int) if pooled else np.tile(own, (count, 1))
        self.gain, self.phi = variables.new(np.ones(1)), variables.new(np.full(count, self.cycle))
        self.b = _shared(variables, self.views * (self.costs > 0)[:, None], self.cycle / typical)
        self.q = np.zeros((count, count), int)
        upper = np.triu_indices(count)
        self.q[upper] = variables.new(self.cycle / np.outer(typical, typical)[upper])
        self.q = np.maximum(self.q, self.q.T)
        self.levels = [_Level(self, own, self.views)]
        if families is not None:
            self.levels.append(
                _Level(self, families, same_family.astype(int) if pooled else self.views)
            )
        # Sums that keep the rows short: Qλ, and by place the drift per E[T] and per E[T²].
        self.drift, self.per_mean = variables.new(1 / typical), variables.new(np.ones(count))
        self.per_square = variables.new(np.full(count, 1 / self.cycle))

    def solve(self, deadline: float) -> tuple[float, str]:
        """The bound that the solver's point proves, however far it got, and the solver's status.

        The point need not be feasible, so it is repaired and every inequality is checked. If the
        constants fall short by δ per unit of time, and the slopes by a share ε of the holding
        costs, then (1 + ε) × cost ≥ g − δ, and that is the bound returned.
        """
        sums, constants = self._sums(), self._constants()
        slopes, queues, actions = self._slopes()
        signs = [rows for level in self.levels for rows in self._splits(level)]
        named = np.concatenate([self.drift, self.per_mean, self.per_square])
        own = self.variables.rows(np.zeros(len(named)), (1, named))
        point, status = maximise(
            self.variables,
            self.gain[0],
            Rows(sums.matrix - own.matrix, sums.constant),
            stack([constants, slopes, *signs]),
            np.concatenate([level.cones for level in self.levels]),
            deadline,
        )
        for level in self.levels:
            point[level.chords] = np.maximum(point[level.chords], 0)
            needed = point[level.cones[:, 0]] + point[level.chords].sum(axis=1)
            np.maximum.at(point, level.w[level.entered], needed[: len(level.entered)])
        for _ in range(2):  # the later sums read the first
            point[named] = sums.at(point)
        short = self._shortfall(_least(constants, point), np.arange(len(self.actions.mean)))
        excess = self._shortfall(_least(slopes, point) / self.costs[queues], actions)
        bound = self.unit * (point[self.gain[0]] - short) / (1 + excess)
        return float(bound) if np.isfinite(bound) else 0.0, status

    def _shortfall(self, slack: np.ndarray, actions: np.ndarray) -> float:
        """The most per unit of time by which rows fail. Nothing is gained by a loop of instant
        set-ups, so fewer than N of them are charged to the action that follows."""
        means, lack = self.actions.mean, np.maximum(-slack, 0)
        timed = means[actions] > 0
        instant = len(self.costs) * lack[~timed].max(initial=0) / means[means > 0].min()
        return float((lack[timed] / means[actions[timed]]).max(initial=0) + instant)

    def _sums(self) -> Rows:
        """The expressions that define `drift`, `per_mean` and `per_square`."""
        rows, arrivals = self.variables.rows, self.arrivals
        zero, paid = np.zeros(len(arrivals)), arrivals * (self.costs > 0)
        drift = rows(zero, (np.outer(self.costs > 0, paid), self.q))
        per_mean: list[Term] = [
            (arrivals, self.b.T),
            (self.spreads[None] * (paid > 0) / 2, self.q.diagonal()),
        ]
        per_square: list[Term] = [(paid[None] / 2, self.drift)]
        for level in self.levels:
            away = ~level.inside.T
            per_mean += [(away * level.flow, level.v.T), (away * -level.noise, level.w)]
            per_square.append((away * -(level.flow**2), level.w))
        return stack([drift, rows(zero, *per_mean), rows(zero, *per_square)])

    def _constants(self) -> Rows:
        """Each action's side of the inequality with no jobs there but the one that it serves."""
        origin, target, serves, mean, square, lump = self.actions
        terms: list[Term] = [
            (-mean, self.gain),
            (1, self.phi[target]),
            (-1, self.phi[origin]),
            (mean, self.per_mean[target]),
            (square, self.per_square[target]),
            (-1 * serves, self.b[origin, origin]),
            (-0.5 * serves * (self.costs[origin] > 0), self.q[origin, origin]),
        ]
        for level in self.levels:
            k = _CHORDS[: level.chords.shape[1]]
            terms.append((-1 * level.enters, level.cones[level.entry, 1]))
            terms.append((np.outer(level.enters, -k * (k + 1)), level.chords[level.entry]))
        holding = serves * self.costs[origin] * mean + self.costs @ self.arrivals * square / 2
        return self.variables.rows(lump + holding, *terms)

    def _slopes(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        """What one more job in a layer adds to an action's side; and each row's queue and action.

        Layer 0 came before the server left its queue. Layer k counts in k levels' absences.
        """
        i, a = self._needed_pairs()
        origin, target, serves, mean, _, _ = (column[a] for column in self.actions)
        terms: list[Term] = [
            (mean, self.drift[i]),
            (-1 * serves * (self.costs[origin] > 0), self.q[i, origin]),
            (1, self.b[i, target]),
            (-1, self.b[i, origin]),
        ]
        layers = [self.variables.rows(self.costs[i] * mean, *terms)]
        queues, actions = [i], [a]
        for level in self.levels:
            group, weight, entry = level.groups[i], level.weights[i], level.entry[a]
            stays = level.groups[target] != group
            ends = weight * ~stays
            k = _CHORDS[: level.chords.shape[1]]
            terms += [
                (-weight, level.v[group, origin]),
                (weight * stays, level.v[group, target]),
                (-2 * weight * stays * level.flow[group] * mean, level.w[group]),
                (ends, level.cones[entry, 2]),
                (np.outer(ends, 2 * k + 1), level.chords[entry]),
            ]
            away = level.groups[origin] != group
            matrix, constant = self.variables.rows(self.costs[i] * mean, *terms)
            layers.append(Rows(matrix[away], constant[away]))
            queues.append(i[away])
            actions.append(a[away])
        return stack(layers), np.concatenate(queues), np.concatenate(actions)

    def _needed_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The queues and actions whose slopes are stated. Among set-ups that a queue's terms
        cannot tell apart, the shortest and the longest imply the rest."""
        origin, target, _, mean, _, _ = self.actions
        order, coarsest = np.argsort(mean, kind="stable"), self.levels[-1]
        pairs = []
        for i in np.flatnonzero(self.costs):
            kinds = self.views[i, origin] * len(self.costs) + self.views[i, target]
            needed = (origin == target) | (target == i)
            needed |= coarsest.enters & (coarsest.groups[target] == coarsest.groups[i])
            rest = order[~needed[order]]
            for side in (rest, rest[::-1]):
                needed[side[np.unique(kinds[side], return_index=True)[1]]] = True
            pairs.append(np.stack(np.broadcast_arrays(i, np.flatnonzero(needed))))
        queues, actions = np.concatenate(pairs, axis=1)
        return queues, actions

    def _splits(self, level: _Level) -> list[Rows]:
        """The parts of w at each entry are not negative, and add up to no more than w."""
        rows, used = self.variables.rows, len(level.entered)
        parts = (-1, level.cones[:used, 0]), (-1, level.chords[:used])
        return [
            rows(np.zeros(used), (1, level.w[level.entered]), *parts),
            rows(np.zeros(level.chords.size), (1, level.chords.ravel())),
        ]


def _least(rows: Rows, point: np.ndarray) -> np.ndarray:
    """The rows' values, less all that rounding can have added."""
    return rows.at(point) - 1e-14 * (abs(rows.matrix) @ abs(point) + abs(rows.constant))


def _shared(variables: Variables, labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """A variable per entry, the same one wherever a row's labels agree."""
    keys = labels + (labels.max() + 1) * np.arange(len(labels))[:, None]
    distinct, positions = np.unique(keys, return_inverse=True)
    return variables.new(sizes[distinct // (labels.max() + 1)])[positions.reshape(labels.shape)]


def _list_actions(system: PollingSystem, total: float, unit: float) -> _Actions:
    """Times are counted in gaps between arrivals, and cost rates in `unit`."""
    rows: list[tuple] = []
    for i, mean in enumerate(mean_services(system)):
        rows.append((i, i, False, 1 / sum(system.order_rates), 0.0, 0.0))
        if system.arrival_rates[i]:
            rows.append((i, i, True, mean, system.service_times[i].second_moment, 0.0))
        for j in np.flatnonzero(np.isfinite(system.mean_setup_matrix[i])).tolist():
            if j != i:
                time, lump = system.setup_time(i, j), system.setup_cost_matrix[i, j]
                rows.append((i, j, False, time.mean, time.second_moment, lump))
    origin, target, serves, means, squares, lumps = map(np.array, zip(*rows, strict=True))
    return _Actions(origin, target, serves, means * total, squares * total**2, lumps * total / unit)
