"""Experiments and the command line. Users run these, and import nothing from them.

`cli` is the command `polling-env`. `ppo` and `dqn` are training scripts to read and copy, `sweep`
runs many trainings, and `study` repeats the paper's simulations. The other modules are mostly
scripts that make shipped data, and each one's docstring gives its command.
"""
