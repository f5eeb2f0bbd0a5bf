"""Record a rule for offline RL: `python minari_dataset.py [SYSTEM] [EPISODES]`.

It needs `pip install "minari[create,hdf5]"`. The dataset goes where Minari keeps its own, or to the
folder that MINARI_DATASETS_PATH names. An existing one is never replaced.
"""

import sys

import gymnasium
import minari
import numpy as np

from baselines import Heuristic
from polling_env import load_system

DATASET = "polling/heuristic-v0"


def record(system, episodes):
    """The infos are kept: they hold each step's discount and each state's mask."""
    env = minari.DataCollector(gymnasium.make("Polling-v0", system=system), record_infos=True)
    policy = Heuristic(system)
    for seed in range(episodes):
        policy.reset()
        observation, _ = env.reset(seed=seed)
        ended = False
        while not ended:
            observation, _, terminated, truncated, _ = env.step(policy(observation))
            ended = terminated or truncated
    env.create_dataset(DATASET, algorithm_name="heuristic", description=f"On {system.name}.")
    env.close()


if __name__ == "__main__":
    system = load_system(sys.argv[1] if sys.argv[1:] else "paper-26")
    record(system, int(sys.argv[2]) if sys.argv[2:] else 10)

    dataset = minari.load_dataset(DATASET)
    assert dataset.recover_environment().unwrapped.system == system
    # An episode's infos start with the reset's, whose discount is 1.
    returns = [np.cumprod(one.infos["discount"][:-1]) @ one.rewards for one in dataset]
    print(f"{dataset.total_steps:,} steps; the mean discounted cost is {-np.mean(returns):.0f}")
