"""The names that other packages use to make runs of their own."""

from polling_env.evaluation.polling.experiment import PollingExperiment as Experiment
from polling_env.evaluation.runs import (
    DISCOUNTED_LIFETIMES,
    RegretEstimator,
    Replication,
    RunFailedError,
    StepSums,
)
from polling_env.evaluation.settings import available_cores, read_threads

__all__ = [
    "DISCOUNTED_LIFETIMES",
    "Experiment",
    "RegretEstimator",
    "Replication",
    "RunFailedError",
    "StepSums",
    "available_cores",
    "read_threads",
]
