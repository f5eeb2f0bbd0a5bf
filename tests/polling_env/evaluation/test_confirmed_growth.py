import numpy as np

import polling_env as pe

# Exhaustive service is stable here, and the first queue alone keeps the server 40% busy.
SYSTEM = pe.PollingSystem([0.4, 0.02], [1, 1], [1, 1], [1, 1])


def neglecting(threshold, calls):
    """Serve the first queue, and empty the second only once it holds `threshold` jobs."""

    def choose(observations, masks):
        calls.append(len(masks))
        first, second, at_second = observations[:, 0], observations[:, 1], observations[:, 3] > 0
        to_second = np.where(at_second, second > 0, second >= threshold)
        kinds = np.where(to_second | (first > 0), pe.ActionKind.SERVE, pe.ActionKind.IDLE)
        kinds = np.where(to_second == at_second, kinds, pe.ActionKind.SETUP)
        return [ACTIONS[pair] for pair in zip(to_second.tolist(), kinds.tolist(), strict=True)]

    return pe.BatchPolicy(choose, stationary=True)


ACTIONS = {(j, kind): pe.encode_action(j, kind) for j in (0, 1) for kind in pe.ActionKind}


def test_steady_growth_is_confirmed_without_a_long_probe():
    calls = []
    result = pe.evaluate(SYSTEM, neglecting(np.inf, calls), jobs=4000, replications=4)
    assert result.verdict == "unstable"
    assert "grows steadily" in result.note
    assert len(calls) < 10_000


def test_a_policy_that_serves_a_queue_only_long_after_the_runs_is_not_called_unstable():
    """The second queue reaches about 220 jobs in these runs, and is served at 500."""
    result = pe.evaluate(SYSTEM, neglecting(500, []), jobs=4000, replications=4)
    assert result.verdict == "undecided"
