import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import polling_env as pe
from polling_env.wrappers import CompactActions, DiscountByTermination

EVERY_ID = pytest.mark.parametrize("name", ["Polling-v0", "PollingTask-v0"])


@EVERY_ID
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_a_spec_with_a_system_survives_json(name, make, mixed):
    env = make(name, system=mixed)
    assert env.spec.kwargs["system"] == mixed
    assert make(EnvSpec.from_json(env.spec.to_json())).system == mixed


def test_so_do_wrappers_files_and_lists(mixed, tmp_path):
    pe.save_system(mixed, tmp_path / "mixed.toml")
    wrapped = CompactActions(gymnasium.make("Polling-v0", system=tmp_path / "mixed.toml"))
    again = gymnasium.make(EnvSpec.from_json(wrapped.spec.to_json()))
    assert (type(again), again.system) == (CompactActions, mixed)
    listed = gymnasium.make_vec("PollingTask-v0", 20, system=[mixed, "paper-26"])
    again = gymnasium.make_vec(EnvSpec.from_json(listed.spec.to_json()))
    again.reset(seed=0)
    assert set(again.current_systems) == {mixed, pe.load_system("paper-26")}


@EVERY_ID
@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_another_system_cannot_be_assigned(name, make):
    for env in (make(name), DiscountByTermination(make(name))):
        with pytest.raises(pe.InputError, match="make another env"):
            env.system = pe.load_system("paper-2")
        assert env.system.name == "paper-13"


@EVERY_ID
def test_a_reset_reports_what_a_step_does_and_floats_are_numpys(name):
    env = gymnasium.make(name)
    infos = env.reset(seed=0)[1], env.step(0)[4]
    assert len({tuple(sorted((key, str(type(v))) for key, v in i.items())) for i in infos}) == 1
    assert {type(infos[1][k]) for k in ("duration", "discount", "cost", "time")} == {np.float64}


def test_lengths_have_no_bound_to_be_rescaled_by():
    env = gymnasium.make("Polling-v0")
    with pytest.raises((ValueError, AssertionError)):
        gymnasium.wrappers.RescaleObservation(env, 0, 1)
    largest = np.float32([np.finfo(np.float32).max] * 2 + [1, 1])
    released = gymnasium.spaces.Box(0 * largest, largest)
    assert not released != env.observation_space  # noqa: SIM202 (as SB3 asks when it loads a model)
    assert gymnasium.spaces.Box(0, 1, (4,)) != env.observation_space
