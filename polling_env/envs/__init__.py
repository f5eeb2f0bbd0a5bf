"""The Gymnasium environments, `Polling-v0` and `PollingTask-v0`, each plain and vector."""

import gymnasium

_ENVS = {
    "Polling-v0": ("polling_env:PollingEnv", "polling_env:PollingVectorEnv"),
    "PollingTask-v0": ("polling_env:TaskEnv", "polling_env:TaskVectorEnv"),
}
for _id, (_plain, _vector) in _ENVS.items():
    # The envs check their own input and call order, so they are spared the two wrappers that would.
    gymnasium.register(
        _id, _plain, vector_entry_point=_vector, disable_env_checker=True, order_enforce=False
    )
