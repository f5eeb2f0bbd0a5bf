"""The compiled dynamics, which serve the environments, evaluation, the solver and training."""
