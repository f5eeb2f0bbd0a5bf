import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polling_env as pe
from baselines import CMu, Heuristic


def five_steps(system, x, node, served):
    """Section 4.1 in exact arithmetic. Node 0 has the higher cμ."""

    def exact(values):
        return [Fraction(value).limit_denominator(1000) for value in values]

    lam, c = exact(system.arrival_rates), exact(system.holding_costs)
    mu = exact(1 / time.mean for time in system.service_times)
    d, rho = exact(time.mean for time in system.setup_times), lam[0] / mu[0] + lam[1] / mu[1]
    if node == 0:
        return 1 if x[0] > 0 else 5 if x[1] > lam[1] * d[0] else 0
    if x[1] == 0:
        return 2 if x[0] > lam[0] * d[1] else 3
    phi = c[0] * mu[0] * (x[0] + lam[0] * d[0]) / (x[0] + mu[0] * d[0] + (mu[0] - lam[0]) * d[1])
    return 2 if served and phi > c[0] * mu[0] * rho + (1 - rho) * c[1] * mu[1] else 4


def decide(system, observation, served):
    rule = Heuristic(system)
    return (rule.stationary_view() if served else rule)(observation)


@pytest.mark.parametrize("example", range(1, 15))
def test_on_two_queues_it_is_the_five_step_rule(example, observation):
    system = pe.load_system(f"paper-{example}")
    for x0, x1, node, served in itertools.product(range(45), range(4), (0, 1), (False, True)):
        action = decide(system, observation([x0, x1], node), served)
        assert action == five_steps(system, [x0, x1], node, served)


def test_it_serves_once_after_each_set_up(observation):
    rule = Heuristic("paper-13")
    states = [([9, 5], 1), ([9, 4], 1), ([0, 4], 0), ([9, 4], 1), ([9, 3], 1)]
    assert [rule(observation(*state)) for state in states] == [4, 2, 5, 4, 2]


def test_a_matrix_is_read_there_and_back(observation):
    """(4.39) uses the set-up back to the empty queue: 0.25 × 8 = 2 jobs are too few."""
    system = pe.PollingSystem([0.25] * 3, [1] * 3, [1] * 3, [[0, 1, 1], [8, 0, 1], [1, 1, 0]])
    states = [[0, 2, 0], [0, 3, 0], [0, 0, 1]]
    assert [decide(system, observation(x, 0), True) for x in states] == [0, 5, 8]


def test_with_zero_set_ups_it_is_cmu():
    system = pe.random_system(5, 0.8, seed=1, mean_setup=0)
    ours, cmu = (pe.evaluate(system, rule(system), jobs=5000).cost for rule in (Heuristic, CMu))
    assert ours == cmu


@given(st.lists(st.integers(0, 9), min_size=4, max_size=4), st.integers(0, 3))
def test_in_a_symmetric_system_it_exhausts_then_takes_the_longest(observation, lengths, place):
    system = pe.PollingSystem([0.2] * 4, [1] * 4, [1] * 4, 1)
    queue, kind = pe.decode_action(decide(system, observation(lengths, place), True))
    if lengths[place]:
        assert kind == pe.ActionKind.SERVE
    else:
        assert lengths[queue] == max(lengths)


def test_with_no_arrivals_it_takes_the_best_index_but_is_not_exhaustive(observation):
    system = pe.PollingSystem([0] * 3, [4, 3, 1], [1] * 3, [5, 1, 1])
    for x0, x1 in itertools.product(range(1, 8), repeat=2):
        indices = [4 * x0 / (x0 + 5), 3 * x1 / (x1 + 1)]
        assert decide(system, observation([x0, x1, 0], 2), True) == 3 * np.argmax(indices) + 2
    # Section 4.2 expects exhaustive service, but with ρ = 0 (4.40) still lets a queue be left.
    assert decide(system, observation([9, 0, 3], 2), True) == 2


@given(
    st.permutations(range(4)),
    st.lists(st.integers(0, 15), min_size=4, max_size=4),
    st.integers(0, 3),
)
def test_queue_order_and_units_do_not_matter(observation, order, lengths, place):
    system, order = pe.load_system("paint-4"), list(order)
    other = pe.PollingSystem(
        np.array(system.arrival_rates)[order] / 3600,
        np.array(system.holding_costs)[order] * 1000,
        [3600] * 4,
        system.mean_setup_matrix[order][:, order] * 3600,
    )
    action = decide(other, observation(np.array(lengths)[order], order.index(place)), True)
    assert 3 * order[action // 3] + action % 3 == decide(system, observation(lengths, place), True)
