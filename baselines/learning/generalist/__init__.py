"""How the generalist is trained. `baselines.generalist` runs it, and needs none of this.

The `trainer` draws `systems` and adds two losses. One is PPO's, on tasks of several sizes
(`joint_ppo`). The other is the `distillation` of the solver's `action_values` on small systems.
`tuned` has the numbers.
"""
