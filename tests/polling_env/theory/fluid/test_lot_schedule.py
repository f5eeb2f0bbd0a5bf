import numpy as np
import pytest

import polling_env as pe
from polling_env.theory.fluid.lot_schedule import find_lot_schedule
from polling_env.theory.fluid.polling_table import find_polling_table


def test_two_queues_take_turns_and_cost_what_the_fluid_model_says():
    """A round takes (30 + 70) / (1 − 0.6) = 250, and queue i costs cᵢλᵢ(1 − ρᵢ) × 250 / 2."""
    system = pe.PollingSystem([0.2, 0.4], [3, 1], [1, 1], [30, 70])
    schedule = find_lot_schedule(system)
    assert schedule.intervals == pytest.approx([250, 250])
    assert schedule.batches == pytest.approx([40, 60])
    assert schedule.cost == pytest.approx((3 * 0.16 + 0.24) * 125)
    table = find_polling_table(system)
    first = table.queues.tolist().index(0)
    assert table.since[first] == pytest.approx([0, 30 + 50], abs=1e-3)
    assert table.until[first] == pytest.approx([250, 70 + 100], abs=1e-3)


def test_a_rare_queue_is_visited_by_the_square_root_formula():
    schedule = find_lot_schedule(
        pe.PollingSystem([0.3, 0.3, 0.001], [1, 1, 2], [1] * 3, 0, [5, 5, 40])
    )
    assert schedule.intervals[2] == pytest.approx(np.sqrt(2 * 40 / (2 * 0.001 * 0.999)))


def test_a_family_shares_its_long_changeover():
    """A trip to the second family and back adds 50 + 1 + 50 − 1, which its two queues share."""
    family = np.array([0, 1, 0, 1])
    times = np.where(family[:, None] == family, 1.0, 50.0) - np.eye(4)
    system = pe.PollingSystem([0.1] * 4, [1] * 4, [1] * 4, times.tolist())
    schedule = find_lot_schedule(system)
    assert sorted(schedule.prices / schedule.time_price) == pytest.approx([1, 1, 50, 50])
    visited = family[find_polling_table(system).queues]
    assert (visited != np.roll(visited, 1)).mean() <= 0.5


def test_a_one_way_ring_is_followed():
    system = pe.load_system("one-way-8")
    queues = find_polling_table(system).queues
    assert system.mean_setup_matrix[queues, np.roll(queues, -1)].max() == pytest.approx(
        np.sort(system.mean_setup_matrix[0])[1]
    )
