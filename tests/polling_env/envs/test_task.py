import math
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

import polling_env as pe
from polling_env.envs.task import TaskEnv, TaskVectorEnv
from polling_env.envs.task.options import TaskOptions

NO_AIDS = {
    "features": False,
    "reach": math.inf,
    "restricted": False,
    "forced_services": False,
    "visit_share": 0,
    "reward": "plain",
    "centred": False,
    "reward_unit": 1.0,
    "random_starts": False,
    "episode_time": math.inf,
    "max_backlog": math.inf,
}


def sampler(random):
    return pe.random_system(3, random.uniform(0.3, 0.9), seed=int(random.integers(10**6)))


def longest(observations, masks):
    """Serve while there is work, then go to the longest queue."""
    rows = observations.reshape(len(masks), masks.shape[1] - 2, -1)
    scores = np.column_stack([np.full(len(masks), 1e-3), np.full(len(masks), 1e9), rows[:, :, 0]])
    return np.where(masks, scores, -1).argmax(axis=1)


def first(observations, masks):
    """Go to the first queue with work, even from another that has some."""
    waiting = observations.reshape(len(masks), masks.shape[1] - 2, -1)[:, :, 0] > 0
    scores = np.column_stack([np.full(len(masks), 0.5), np.ones(len(masks)), waiting * [4, 3, 2]])
    return np.where(masks, scores, -1).argmax(axis=1)


def test_shaped_costs_by_hand():
    """On paper-13 k = 1 and ρ = 0.6. A time of mean 1/2 has E[T²]/2 = 1/4."""
    env = TaskVectorEnv(2, "paper-13", **NO_AIDS | {"reward": "shaped"})
    env.reset(options={"queues": [2, 3]})
    areas = np.array([2, 3]) * 0.5 + 0.4 * 0.25
    holding, work = areas @ [2, 1], areas @ [0.5, 1]
    assert -env.step([1, 3])[1] == pytest.approx([holding - work, holding - work + work / 0.4])


def test_shaping_moves_every_average_cost_by_the_same_constant(mixed, assert_near):
    def shifts_and_costs(choose):
        aids = {"reward": "shaped", "features": True, "restricted": True}
        env = TaskVectorEnv(300, mixed, **NO_AIDS | aids)
        observations, charges, costs = env.reset(seed=0)[0], 0, 0
        for _ in range(1200):
            observations, rewards, _, _, info = env.step(choose(observations, env.action_masks()))
            charges, costs = charges - rewards, costs + info["cost"]
        return np.array([charges - costs, costs]) / info["time"]

    shift, cost = map(pe.Estimate.from_samples, shifts_and_costs(first) - shifts_and_costs(longest))
    assert_near(shift, 0)
    assert shift.standard_error < abs(cost.mean) / 10


def test_lopsided_starts_take_every_queue_past_the_reach():
    """A third of them go to each queue, and a fifth of those are past it."""
    count, shares = 20_000, []
    per_job = TaskOptions().encoding(pe.load_system("paper-54")).reach_per_job
    for lopsided in (0.0, 1.0):
        env = TaskVectorEnv(count, "paper-54", lopsided_starts=lopsided, features=False)
        shares.append((env.reset(seed=0)[0][:, :3] * per_job > 1).mean(axis=0))
    assert shares[0][1:].max() < 0.01
    assert shares[1].min() > 1 / 15 - 4 * (1 / 15 / count) ** 0.5 - 0.01  # lengths round down


@pytest.mark.filterwarnings(
    "error",
    "ignore:.*PollingTask-v0 is out of date",
    "ignore:.*(maximum|minimum) value is -?infinity",
)
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"system": "long-tail-20", "search_effort": 0.01},
        {"system": sampler},
        {"system": "shop-3"},
        {"system": ["paper-2", "paint-4"], "surprises": True},
        NO_AIDS,
    ],
)
def test_gymnasium_accepts_it(given):
    env = gymnasium.make("PollingTask-v0", **given)
    check_env(env.unwrapped, skip_render_check=True)
    assert len(env.observation_space.shape) == 1
    assert env.reset(seed=0)[1].keys() == env.step(0)[4].keys()


def test_with_every_aid_off_it_is_the_plain_env(mixed):
    task = TaskVectorEnv(4, mixed, discount_rate=0.05, **NO_AIDS)
    plain = pe.PollingVectorEnv(4, mixed, discount_rate=0.05, horizon=1e9)
    observations, random = task.reset(seed=0)[0], np.random.default_rng(0)
    np.testing.assert_equal(observations, plain.reset(seed=0)[0])
    assert (task.sub_envs.state.server["key"] != plain.sub_envs.state.server["key"]).all()
    plain.sub_envs.state = pickle.loads(pickle.dumps(task.sub_envs.state))
    for _ in range(300):
        masks, here = task.action_masks(), observations[:, 3:].argmax(axis=1)
        assert (masks.sum(axis=1) == plain.action_masks().sum(axis=1)).all()
        choices = (masks * random.random(masks.shape)).argmax(axis=1)
        observations, rewards, _, truncated, info = task.step(choices)
        theirs = plain.step(np.where(choices < 2, 3 * here + choices, 3 * (choices - 2) + 2))
        np.testing.assert_equal(observations, theirs[0])
        np.testing.assert_allclose(rewards, theirs[1], rtol=1e-6)
        for key in ("discount", "duration", "cost", "time"):
            np.testing.assert_allclose(info[key], theirs[4][key], atol=1e-9)
        assert not np.any([truncated, info["masked"], theirs[4]["infeasible"]])


@pytest.mark.parametrize("system", ["paper-26", sampler])
def test_each_copy_follows_the_plain_task(system):
    given = {"system": system, "centred": False, "episode_time": 1e9, "max_backlog": 1e9}
    native, plain = (gymnasium.make_vec("PollingTask-v0", 3, m, **given) for m in (None, "sync"))
    np.testing.assert_equal(native.reset(seed=[5, 6, 7]), plain.reset(seed=5))
    for choices in np.random.default_rng(0).integers(5, size=(40, 3)):
        np.testing.assert_equal(native.step(choices), plain.step(choices))


def test_the_autoreset_modes_meet_the_same_episodes():
    def episodes(mode):
        env = TaskVectorEnv(1, sampler, autoreset_mode=mode, episode_time=5, centred=False)
        observations, seen, ended = env.reset(seed=1)[0], [], False
        while len(seen) < 60:
            filler = ended and mode is AutoresetMode.NEXT_STEP
            step = env.step(longest(observations, env.action_masks()))
            observations, (reward,), _, (ended,), info = step
            assert not filler or (reward, info["duration"][0], info["discount"][0]) == (0, 0, 1)
            last = info.get("final_obs", observations)[0]
            seen += [(reward, ended, last.tolist())] * (not filler)
        return seen

    same_step = episodes(AutoresetMode.SAME_STEP)
    assert same_step == episodes(AutoresetMode.NEXT_STEP)
    assert sum(ended for _, ended, _ in same_step) > 3


def test_a_step_takes_in_forced_services_and_a_masked_choice_stays():
    fixed = pe.Deterministic(1)
    system = pe.PollingSystem([1e-9, 1e-9], [2, 1], [fixed, fixed], fixed)
    env = TaskEnv(system, features=False, max_backlog=99)
    assert env.reset(seed=0, options={"queues": [3, 2], "server": 1})[1][
        "action_mask"
    ].tolist() == [0, 1, 1, 0]
    observation, *_, info = env.step(0)
    assert (observation.tolist(), info["masked"], info["cost"]) == ([3, 1, 0, 1], True, 8)
    observation, *_, info = env.step(2)
    assert (observation.tolist(), info["duration"]) == ([0, 1, 1, 0], 4)
    assert info["cost"] == 7 + 7 + 5 + 3


def test_listed_systems_are_drawn_evenly_and_each_runs_by_its_own_times():
    systems = [
        pe.PollingSystem([1e-9] * 2, [1, 1], [pe.Empirical(values)] * 2, 1)
        for values in ([1.0], [2.0, 2.5, 3.0])
    ]
    env = TaskVectorEnv(2000, systems)
    env.reset(seed=0, options={"queues": [1, 0]})
    second = np.array([system is systems[1] for system in env.current_systems])
    assert second.mean() == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)
    durations = env.step(np.ones(2000, int))[4]["duration"]
    assert (set(durations[~second]), set(durations[second])) == ({1}, {2, 2.5, 3})


@pytest.mark.parametrize("system", ["paper-14", "light-4", "press-3", "plant-10", "buffers-2"])
def test_rewards_are_moderate_and_centred_at_any_scale(system):
    env = TaskVectorEnv(128, system, autoreset_mode="SameStep")
    observations, rewards = env.reset(seed=0)[0], []
    for _ in range(200):
        observations, reward, *_ = env.step(longest(observations, env.action_masks()))
        rewards.append(reward)
    assert 0.02 < np.std(rewards[100:]) < 3
    assert abs(np.mean(rewards[100:])) < 0.2 * np.std(rewards[100:])


def test_a_policy_costs_what_it_cost_in_the_task(assert_near):
    endless = {"episode_time": math.inf, "max_backlog": math.inf, "random_starts": False}
    env = TaskVectorEnv(30, "paper-26", **endless)
    observations, cost = env.reset(seed=0)[0], 0
    for _ in range(3000):
        observations, *_, info = env.step(longest(observations, env.action_masks()))
        cost += info["cost"]
    scored = pe.evaluate(
        "paper-26", env.policy(longest, stationary=True), jobs=5000, replications=10
    )
    in_task = pe.Estimate.from_samples(cost / info["time"])
    assert_near(in_task, scored.cost.mean, slack=4 * scored.cost.standard_error)
    assert in_task.standard_error < 0.03 * in_task.mean


def test_a_policy_is_shown_what_the_task_shows_up_to_the_reach(observation):
    shown = []

    def record(observations, masks):
        shown.append((observations[0], masks[0]))
        return [1]

    env = TaskEnv("mixed-5")
    place = int(env.policy(record).strides(env.system).argmin())
    for size in (1, 10**6):
        start, info = env.reset(options={"queues": [size] * 5, "server": place})
        assert env.policy(record)(observation([size] * 5, place)) == pe.encode_action(place, 1)
        assert (shown[-1][1] == info["action_mask"]).all()
        assert (shown[-1][0] == start).all() == (size == 1)
    assert shown[-1][0].max() < 30


def test_a_policy_of_many_systems_is_scored_on_any_that_it_has_room_for(observation):
    env = TaskEnv(sampler)
    for name in ("paper-26", "paper-2"):
        policies = env.policy(longest), TaskEnv(name).policy(longest)
        runs = [pe.trace(name, policy, horizon=50) for policy in policies]
        assert runs[0] == runs[1]
    with pytest.raises(pe.InputError, match="system="):
        env.policy(longest)(observation([0, 1, 0], 0))
    assert env.policy(longest, system="paper-26")(observation([0, 1, 0], 0)) == 5
    with pytest.raises(pe.InputError, match="room for 3 queues"):
        pe.evaluate("paint-4", env.policy(longest))


def test_a_huge_time_gives_the_same_task_as_a_forbidden_one():
    def path(never):
        setups = [[0, 0.5, 0.5], [0.5, 0, 0.5], [never, 0.5, 0]]
        env = TaskVectorEnv(
            8, pe.PollingSystem([0.2, 0.15, 0.1], [3, 2, 1], [1] * 3, setups), traits=True
        )
        env.reset(seed=0)
        return [env.step(choices) for choices in np.random.default_rng(0).integers(5, size=(60, 8))]

    forbidden = path(math.inf)
    np.testing.assert_equal(path(999), forbidden)
    assert all(np.isfinite(step[0]).all() and np.isfinite(step[1]).all() for step in forbidden)


def test_set_ups_that_take_no_time_end_an_episode():
    env = TaskEnv(pe.PollingSystem([0.1, 0.1], [1, 1], [1, 1], 0), **NO_AIDS)
    env.reset()
    assert [env.step(3 - k % 2)[3] for k in range(1200)].index(True) == 1199


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"centered": False}, "did you mean 'centred'"),
        ({"system": []}, "empty"),
        ({"system": ["paper-2", "paper-26"], "max_queues": 2}, "larger max_queues"),
        ({"traits": False, "indices": True}, "need traits"),
        ({"system": lambda random: 3}, "a system is"),
        ({"system": pe.PollingSystem([0], [1], [1])}, "no job ever arrives"),
        ({"discount_rate": 0.1, "reward": "shaped"}, "bias"),
        ({"reward_unit": "hour"}, "reward_unit"),
        ({"reach": "far"}, "reach must be a number"),
        ({"restricted": "no"}, "True or False"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(pe.InputError, match=message):
        TaskEnv(**given)


def test_steps_are_single_jobs_unless_visits_are_long_and_no_job_is_urgent():
    def strides(name):
        return TaskOptions().encoding(pe.load_system(name)).stride

    assert {max(strides(name)) for name in [*pe.system_names("extended"), "rush-3"]} == {1}
    assert min(strides("press-3")) > 30


def test_long_steps_by_hand():
    """A round takes 2 × 400 / 0.5, in which the second queue gathers 0.25 × 0.75 × 1600 = 300 jobs.

    A visit begins every 800, so idling lasts a quarter of that, or 3% of a visit's price over the
    holding cost if that is less. The price is cλ(1 − ρᵢ) × 1600² / 2.
    """
    system = pe.PollingSystem([0.25, 0.25], [2, 1], [1, 1], pe.Deterministic(400))
    env = TaskEnv(system, features=False, traits=False, visit_share=0.5)
    observation, _ = env.reset(seed=0, options={"queues": [9, 700], "server": 1})
    met = []
    while observation[1]:
        observation, *_, info = env.step(1)
        met.append(observation[1])
        assert info["action_mask"][2]
    assert list(dict.fromkeys(met)) == [600, 450, 300, 150, 0]
    observation, *_, info = env.step(0)
    assert 200 <= info["duration"] < 216
    assert observation[1] == 0

    asked = []
    leave = env.policy(lambda observations, masks: asked.append(1) or [2])
    assert [leave(np.float32([9, length, 0, 1])) for length in (451, 300, 299)] == [4, 2, 4]
    assert len(asked) == 1


@pytest.mark.parametrize("options", [{}, {"restricted": False, "traits": False}])
def test_a_system_runs_the_same_beside_queues_that_pad_it(options, mixed):
    given = {"traits": True, "centred": False, "surprises": True, "episode_time": 9} | options
    own, padded = (TaskVectorEnv(20, mixed, max_queues=count, **given) for count in (3, 6))
    own.reset(seed=0), padded.reset(seed=0)
    for choices in np.random.default_rng(0).integers(5, size=(60, 20)):
        (small, reward, *_, info), (large, same, *_, more) = own.step(choices), padded.step(choices)
        np.testing.assert_equal(large, np.pad(small, ((0, 0), (0, small.shape[1]))))
        np.testing.assert_equal(more["action_mask"], np.pad(info["action_mask"], ((0, 0), (0, 3))))
        np.testing.assert_equal([same, more["surprise"][:, -1]], [reward, info["surprise"][:, -1]])


def test_a_listed_system_is_shown_as_it_is_alone():
    names, start = ["dye-6", "paint-4"], {"queues": [3, 0, 5, 1, 0, 0]}
    mixed = TaskVectorEnv(8, names)
    for place in range(4):
        rows = mixed.reset(seed=0, options=start | {"server": place})[0]
        row = rows[[system.name for system in mixed.current_systems].index("paint-4")]
        alone = TaskEnv("paint-4").reset(options={"queues": [3, 0, 5, 1], "server": place})[0]
        np.testing.assert_equal(row[: len(alone)], alone)


@pytest.mark.parametrize("system", ["paper-52", "plant-5"])
def test_surprises_have_a_mean_of_zero(system, assert_near):
    env = TaskVectorEnv(400, system, surprises=True, autoreset_mode="SameStep")
    observations, total = env.reset(seed=0)[0], 0
    for _ in range(60):
        observations, *_, info = env.step(longest(observations, env.action_masks()))
        total += info["surprise"]
    for column in total.T:
        assert column.std() > 0
        assert_near(pe.Estimate.from_samples(column), 0)


def test_with_finite_queues_no_order_is_taken_for_granted():
    env = TaskVectorEnv(500, "buffers-2", features=False)
    assert env.reset(seed=0)[0][:, :2].max(axis=0).tolist() == [6, 10]
    for place in (0, 1):
        masks = env.reset(options={"queues": [3, 3], "server": place})[1]["action_mask"]
        assert masks[0, 3 - place]
    with pytest.raises(pe.InputError, match="at most 6"):
        env.reset(options={"queues": [7, 0]})


def test_the_phase_is_shown_in_the_task_and_to_its_policy():
    env = TaskVectorEnv(1000, "peaks-2")
    observations, info = env.reset(seed=0)
    angles = 2 * np.pi * info["time"] / 80
    np.testing.assert_allclose(observations[:, -2:].T, [np.sin(angles), np.cos(angles)], atol=1e-6)
    assert np.histogram(angles, 4, (0, 2 * np.pi))[0].min() > 250 - 4 * 14

    def follow_the_sine(observations, masks):
        return np.where(observations[:, -2] >= 0, 2, 3)

    events = pe.trace("peaks-2", env.policy(follow_the_sine, stationary=True), horizon=400).events
    setups = [(event.queue, event.time % 80 >= 40) for event in events if event.event == "setup"]
    assert set(setups) == {(0, False), (1, True)}
    with pytest.raises(pe.InputError, match="set_time"):
        env.policy(follow_the_sine)(np.float32([0, 0, 1, 0]))
