"""What a queue costs per unit of time at each length: `PollingSystem.costs`.

A product that is *made to stock* has a limit S on its stock, its `max_stock`. Its queue is its
*shortfall* x below S: a demand adds one to it, and a finished service takes one off. Its *net
stock* is S − x, which is the stock if it is above 0, and otherwise minus the backorders. A product
that is *made to order* has S = 0. So one formula gives the cost of every queue:

    h · (S − x)⁺ + w · ((x − S)⁺)^p,

where h is the stock cost, w the backorder cost or the holding cost, and p the cost exponent. With
lost sales x never passes S: the queue has the capacity S, and a lost sale is a rejection.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class QueueCosts(NamedTuple):
    """The terms of that formula. Each array has an entry for each queue, and is read-only.

    Example:
        >>> from polling_env import PollingSystem
        >>> system = PollingSystem.make_to_stock([0.8], [1], [1], backorder_costs=9, max_stocks=3)
        >>> system.costs.rate(0, [0, 1, 2, 3, 4, 5]).tolist()
        [3.0, 2.0, 1.0, 0.0, 9.0, 18.0]
        >>> system.costs.net_stock([5]).tolist()
        [-2]
    """

    max_stocks: np.ndarray  # S, as integers
    stock_costs: np.ndarray  # h; 0 if made to order
    waiting_costs: np.ndarray  # w; 0 with lost sales
    exponents: np.ndarray  # p; 1 if made to stock
    loses_sales: np.ndarray  # whether demand that finds no stock is lost

    @property
    def stocked(self) -> np.ndarray:
        """Whether each product is made to stock."""
        return self.max_stocks > 0

    @property
    def nonlinear(self) -> np.ndarray:
        """Whether each queue's cost is other than a holding cost times its length."""
        return self.stocked | (self.exponents != 1)

    def rate(self, queue: int | slice, lengths: ArrayLike) -> np.ndarray:
        """The cost per unit of time of one queue, at each of `lengths`."""
        net = self.max_stocks[queue] - np.asarray(lengths, float)
        waiting = np.maximum(-net, 0) ** self.exponents[queue]
        return self.stock_costs[queue] * np.maximum(net, 0) + self.waiting_costs[queue] * waiting

    def rates(self, lengths: ArrayLike) -> np.ndarray:
        """Each queue's cost per unit of time, for `lengths[..., queue]`."""
        return self.rate(slice(None), lengths)

    def net_stock(self, lengths: ArrayLike) -> np.ndarray:
        """Stock less what is owed, for `lengths[..., queue]`. It turns net stock into lengths too.

        A product that is made to order has minus its jobs.
        """
        return self.max_stocks - np.asarray(lengths)
