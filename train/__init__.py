"""Experiments and the command line. Nothing here is imported by users: see docs/architecture.md."""
