"""An entry with stock SB3: `polling-env core core_entry:learn --budget small --out results`."""

from sb3_contrib import MaskablePPO


def learn(problem, seed):
    settings = {"n_steps": 32, "batch_size": 1024, "n_epochs": 2, "learning_rate": 3e-3}
    model = MaskablePPO("MlpPolicy", problem.sb3_env(256), ent_coef=0.02, seed=seed, **settings)
    for quarter in (1, 2, 3, 4):
        model.learn(problem.budget * quarter // 4 - problem.steps, reset_num_timesteps=False)
        problem.report(model)  # a point of the learning curve
    return model
