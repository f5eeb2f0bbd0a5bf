"""The address at which the manual of release 0.1 imported what a rule is written with."""

from baselines.rules.moves import go_to, idle, serve, set_up
from baselines.rules.rule import Rule

__all__ = ["Rule", "go_to", "idle", "serve", "set_up"]
