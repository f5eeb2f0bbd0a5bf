"""Other views of `Polling-v0`, for libraries that lack masks or per-step discounts.

Each takes the plain env, or the native vector env. A new wrapper goes in `single`, with its vector
form in `vector`. A new numbering of the actions needs only a class in `views` and a wrapper that
names it.
"""

from polling_env.wrappers.phase import ObservePhase
from polling_env.wrappers.single import CompactActions, DiscountByTermination, PairActions

__all__ = ["CompactActions", "DiscountByTermination", "ObservePhase", "PairActions"]
