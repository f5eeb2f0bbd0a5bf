"""The paper's heuristic and the classical rules, as Gymnasium agents and compiled policies."""

from baselines.browne_yechiali import ExhaustiveBrowneYechiali, GatedBrowneYechiali
from baselines.cyclic import CyclicExhaustive, CyclicGated
from baselines.heuristic import Heuristic
from baselines.polling import Exhaustive, Gated, KLimited
from baselines.priority import CMu, LongestQueue
from baselines.registry import make_policy, rule_names
from baselines.threshold import ExhaustiveThreshold, NonExhaustiveThreshold
from baselines.uniform import Random

__all__ = [
    "CMu",
    "CyclicExhaustive",
    "CyclicGated",
    "Exhaustive",
    "ExhaustiveBrowneYechiali",
    "ExhaustiveThreshold",
    "Gated",
    "GatedBrowneYechiali",
    "Heuristic",
    "KLimited",
    "LongestQueue",
    "NonExhaustiveThreshold",
    "Random",
    "make_policy",
    "rule_names",
]
