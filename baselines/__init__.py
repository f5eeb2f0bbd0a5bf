"""The paper's heuristic and the classical rules, as Gymnasium agents and compiled policies."""

from baselines.cyclic import CyclicExhaustive, CyclicGated
from baselines.heuristic import Heuristic
from baselines.polling import Exhaustive, Gated, KLimited
from baselines.priority import CMu, LongestQueue
from baselines.registry import make_policy
from baselines.uniform import Random

__all__ = [
    "CMu",
    "CyclicExhaustive",
    "CyclicGated",
    "Exhaustive",
    "Gated",
    "Heuristic",
    "KLimited",
    "LongestQueue",
    "Random",
    "make_policy",
]
