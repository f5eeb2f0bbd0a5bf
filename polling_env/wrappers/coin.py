"""The chance with which `DiscountByTermination` ends an episode."""

from typing import Any

import numpy as np


class TossesCoin:
    """A wrapper with a generator of its own, so that the env's jobs stay those of its seed."""

    env: Any
    _coin: np.random.Generator
    _followed_key: int | None = None

    def _toss(self, discounts: Any) -> Any:
        """True with probability 1 − discount. If the env gets another future, so does the coin."""
        key = getattr(self.env.unwrapped, "_fork_key", None)
        if key is not None and key != self._followed_key:
            self._coin = np.random.default_rng(key)
        self._followed_key = key
        return self._coin.random(np.shape(discounts) or None) >= discounts
