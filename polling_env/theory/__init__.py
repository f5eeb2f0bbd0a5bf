"""What is known of a system without solving or simulating it."""

from polling_env.theory.bound import lower_bound
from polling_env.theory.cyclic import cyclic_waits
from polling_env.theory.priority import cmu_waits, cost_without_setups
from polling_env.theory.reward_rates import reward_rate, top_priority_queues

__all__ = [
    "cmu_waits",
    "cost_without_setups",
    "cyclic_waits",
    "lower_bound",
    "reward_rate",
    "top_priority_queues",
]
