"""The tuned numbers of the generalist's training, beside those of `trainer.TrainingPlan`.

All were chosen by experiment. They made the shipped weights, which do not need them to run.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class HardSystems:
    """What makes a drawn system a hard one."""

    loads: tuple[float, float] = (0.4, 0.95)
    least_cmu_ratio: int = 4
    """Of the highest cμ to the lowest."""
    largest_mean_batch: int = 25
    share_in_distillation: float = 0.65
    """The chance that a system for distillation is drawn hard."""


@dataclass(frozen=True)
class Labelling:
    """How the states of a small system are chosen, and their regrets found."""

    jobs: int = 20_000
    warm_up_jobs: int = 2_000
    """The length of a run that shows which states a policy visits, and of its warm-up."""
    most_backlog: int = 2000
    """A system is passed over if that run reaches this backlog."""
    draws: int = 1200
    """States drawn from the optimal policy's run."""
    cap_quantile: float = 0.98
    cap_over_quantile: float = 1.3
    cap_over_typical: int = 2
    cap_margin: int = 5
    """A queue's cap is the larger multiple, of its quantile or its typical length, plus this."""
    most_states: int = 80_000
    """The largest truncated state space that is quick to solve."""
    least_cap_share: float = 0.75
    """To fit in that, caps may shrink to this share of those wanted."""
    other_laws_effort: int = 10
    """Laws other than the exponential count as this many times as slow to solve."""
    horizons: int = 3
    """The solver discounts over this many of the task's horizons."""
    trusted_share: float = 0.85
    """Values are used only up to this share of each cap."""
    most_beyond: float = 0.15
    """A system is passed over if more than this share of its steps lie beyond that."""
    scatter: float = 0.6
    """The standard deviation of the logarithm of the factor that perturbs a queue's length."""
    moved_share: float = 0.3
    """The chance that a perturbed state has the server at a random queue."""
    emptied_share: float = 0.5
    """The chance that this queue is then empty."""


@dataclass(frozen=True)
class DistillationLoss:
    """The weights in `distillation`'s loss."""

    largest_regret: float = 3.0
    margin_weight: float = 0.3
    entropy_weight: float = 0.01
    least_aid: float = 0.02
    """The share of those two weights that is left at the end of the training."""
    easy_share: float = 0.3
    """This share of the mean regret is added to each state's, so that every state is drawn."""


@dataclass(frozen=True)
class JointTraining:
    """The rest of the training."""

    search_effort: float = 0.1
    """The task's option of that name. It is low, because there are thousands of systems."""
    lopsided_starts: float = 0.25
    gae_lambda: float = 0.95
    warm_up_rollouts: int = 10
    """The learning rate rises over this many rollouts."""
    checkpoints: int = 40
    offset_steps: int = 3000
    """A system's value offset forgets its errors over about this many steps on that system."""


HARD = HardSystems()
LABELLING = Labelling()
DISTILLATION = DistillationLoss()
TRAINING = JointTraining()
