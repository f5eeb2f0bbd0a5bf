"""The paper's heuristic and the classical rules, as Gymnasium agents and compiled policies."""

from baselines.best_cycle import BestCycle
from baselines.browne_yechiali import ExhaustiveBrowneYechiali, GatedBrowneYechiali
from baselines.cyclic import CyclicExhaustive, CyclicGated
from baselines.heuristic import Heuristic
from baselines.look_ahead import LookAhead
from baselines.max_weight import MaxWeight
from baselines.moves import behind_gate, chance, go_to, idle, next_with_work, serve, set_up
from baselines.parameters import Parameter
from baselines.polling import Exhaustive, Gated, KLimited
from baselines.priority import CMu, LongestQueue
from baselines.registry import make_policy, rule_names
from baselines.results import shipped_results
from baselines.rule import Rule
from baselines.sqrt_index import SqrtIndex
from baselines.threshold import ExhaustiveThreshold, NonExhaustiveThreshold
from baselines.tuning import tune
from baselines.uniform import Random
from baselines.visit_table import VisitTable

__all__ = [
    "BestCycle",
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
    "LookAhead",
    "MaxWeight",
    "NonExhaustiveThreshold",
    "Parameter",
    "Random",
    "Rule",
    "SqrtIndex",
    "VisitTable",
    "behind_gate",
    "chance",
    "go_to",
    "idle",
    "make_policy",
    "next_with_work",
    "rule_names",
    "serve",
    "set_up",
    "shipped_results",
    "tune",
]
