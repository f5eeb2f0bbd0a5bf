"""The optimal policy, and a bracket on its cost. docs/solver.md gives the argument."""
