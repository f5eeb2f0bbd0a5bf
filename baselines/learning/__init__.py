"""Training a network for one system, with PPO or DQN.

`learn` makes a `job` of a system, a seed and the `settings`. The `trainer` runs one of the
`recipes` on it, perhaps after a `warm_start`, and saves each `checkpoint` in a run folder (`runs`).
Then `selection` picks the checkpoint to hand over, which must pass the checks in `stability`.

`ppo_settings` and `dqn_settings` have each algorithm's own, and `given_settings` reads a user's.
`tuned` has the numbers behind all these. `generalist` trains the one network for all systems.
`recipes` says what a new algorithm needs.
"""
