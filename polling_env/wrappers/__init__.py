"""Other views of `Polling-v0`, for libraries that lack masks or per-step discounts.

Each takes the plain env, or the native vector env.
"""

from polling_env.wrappers.phase import ObservePhase
from polling_env.wrappers.single import CompactActions, DiscountByTermination, PairActions

__all__ = ["CompactActions", "DiscountByTermination", "ObservePhase", "PairActions"]
