"""The Gymnasium environments, `Polling-v0` and `PollingTask-v0`, each plain and vector."""

import gymnasium

# The envs check their own input and call order, so they are spared the two wrappers that would.
gymnasium.register(
    "PollingTask-v0",
    entry_point="polling_env.envs.task:TaskEnv",
    vector_entry_point="polling_env.envs.task:TaskVectorEnv",
    disable_env_checker=True,
    order_enforce=False,
)
