"""Networks of queues with several servers: all that acts on a `PollingNetwork`.

The model itself is in `polling_env.model.network`. This package joins it to the envs, evaluation,
solver and comparisons of the single-server model, by registering its own parts with each.

- `layout`, `dynamics`: the arrays that kernels work on, and what one action does to them.
- `observations`: what an agent sees of a state, and the way back.
- `envs`, `rendering`: `PollingNetwork-v0`.
- `features`, `task`, `trained`: the task for learning, and a trained policy without torch.
- `policies`: the base of compiled policies, and adapting a user's own.
- `scales`, `experiment`: the runs of an evaluation.
- `mdp`, `solver`, `solved`: the optimal policy of a small exponential network.
- `summary`, `comparison`: a network in words, and what policies are measured against.
"""

from polling_env.networks import comparison, experiment, solver, task, trained  # noqa: F401
from polling_env.networks.envs import NetworkEnv, NetworkVectorEnv

__all__ = ["NetworkEnv", "NetworkVectorEnv"]
