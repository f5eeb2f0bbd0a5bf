"""The recipes: for each algorithm, a script that builds the task and the model and trains it.

Each reads from top to bottom and uses only public names, so that it can be copied and changed.
A new algorithm needs a script here, an entry in `trainer.DEFAULT_RECIPES`, and a class of settings
in `job.RECIPES`.
"""
