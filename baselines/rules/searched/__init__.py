"""Rules that are fitted to each system by a search, starting from the fluid model.

`best_cycle` and `visit_table` follow a fixed sequence of visits, and share `sequences`.
`cyclic_idle` adds idle time to the best cycle. `sqrt_index`, `look_ahead`, `max_weight`, `run_out`
(for stock) and `generalised_cmu` (for convex costs) rank the queues at each decision. They share
`index_rule`; a new rule of that kind is a subclass of `IndexRule`. `standard_form` prepares a
system for any of these searches. `polling_env.theory.fluid` defines prices and economic batches.

Each rule's `describe()` says in words what it does, and `parameter_values()` gives its numbers.
"""
