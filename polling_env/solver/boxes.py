"""`crop`, for the code that imports it from here."""

from polling_env.solver.bounds.lower import crop

__all__ = ["crop"]
