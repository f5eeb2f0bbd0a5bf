"""The compiled dynamics, which serve the environments, evaluation, the solver and training.

`layout` defines the arrays, and `dynamics` what an action does to them. That draws on `streams`
(random numbers), `orders` and `next_arrival` (arrivals) and `masks` (feasible actions). `start`
checks a starting state, and `order_source` lists a run's orders without simulating it.

A new distribution needs a family in `layout` and a draw in `streams`. A new kind of arrival goes
in `orders`.
"""
