"""The rules and the learned baselines, and the means to add a rule of one's own."""

from baselines.best_cycle import BestCycle
from baselines.browne_yechiali import ExhaustiveBrowneYechiali, GatedBrowneYechiali
from baselines.cyclic import CyclicExhaustive, CyclicGated
from baselines.heuristic import Heuristic
from baselines.known import BestKnown, best_known
from baselines.learning.job import Attempt
from baselines.learning.learn import TrainingFailedError, learn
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
    "Attempt",
    "BestCycle",
    "BestKnown",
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
    "TrainingFailedError",
    "VisitTable",
    "behind_gate",
    "best_known",
    "chance",
    "go_to",
    "idle",
    "learn",
    "make_policy",
    "next_with_work",
    "rule_names",
    "serve",
    "set_up",
    "shipped_results",
    "tune",
]
