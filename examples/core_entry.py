"""An entry with stock SB3: `polling-env core core_entry:learn --budget small --out results`."""

from sb3_contrib import MaskablePPO


def learn(problem, seed):
    def rate(left):  # the share of the budget that is left
        return 3e-3 * max(left, 0)

    settings = {"n_steps": 16, "batch_size": 512, "n_epochs": 2, "gae_lambda": 0.9}
    env = problem.sb3_env(128)
    model = MaskablePPO("MlpPolicy", env, rate, ent_coef=0.02, seed=seed, **settings)
    return model.learn(problem.budget)
