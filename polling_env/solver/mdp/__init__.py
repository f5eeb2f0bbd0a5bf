"""The problem that the solver solves: a semi-Markov decision process (MDP) with caps on its queues.

`process` has the states and actions, `costs` what an action costs, and `truncation` the finite
problem as arrays. A new feature of the model enters through these three.
"""
