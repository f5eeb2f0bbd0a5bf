"""The task's tuned numbers. Where no reason is given, the value was chosen by experiment.

They decide how a network is trained. Only `clipping_limit` and `indexed_clipping_limit` also bear
on a trained one, and a saved policy keeps its own. Those of the features are in `features.tuning`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TaskTuning:
    """The defaults of observations, actions, rewards, starts and ends."""

    # Static features are shown, so that weights can be shared, from this many queues on.
    sharing_queues: int = 4
    sharing_queues_beyond_paper: int = 8  # with finite queues, orders or varying rates
    long_round: int = 40  # or if a round has more jobs: a visit's worth is then many steps away
    clipping_limit: float = 4.0  # the most typical backlogs that a trained network is shown
    indexed_clipping_limit: float = 8.0  # the same with the indices, whose typical one is smaller
    visit_share: float = 0.3  # the share of a typical visit that an action is repeated for

    value_span: float = 2.0  # relaxation times: the cost of so long is the reward unit "value"
    least_shaped_divisor: int = 20  # the shaped cost is taken to be at least the cost over this
    # The recent reward rate fades by this factor in a step of all sub-environments, or of
    # `centring_envs` if they are fewer. If it faded faster, it would hand an agent's costs back.
    centring_decay: float = 0.99
    centring_envs: int = 128

    generic_horizon: float = 3.0  # times the rough one, with which it can pay to give a queue up

    empty_starts: float = 0.3  # the share of episodes that start with no backlog
    lopsided_starts: float = 0.2  # the share that start with one queue long
    lopsided_length: float = 1.25  # its greatest length, in clipping limits: just past the edge
    episode_share: float = 0.15  # of the settling time: short episodes meet many starts
    runaway_backlogs: int = 10  # a backlog has run away above this many typical ones
    runaway_jobs: int = 40  # and this many jobs more, as a light system's typical one is near 0
    # On a plant that is thousands of jobs, where an agent that is still lost learns little. So the
    # generic task ends an episode at this backlog, if it is less.
    generic_runaway_backlogs: int = 4
    generic_runaway_jobs: int = 200


@dataclass(frozen=True)
class TimeWeights:
    """A span of time, as a sum of a system's own times with these weights."""

    relaxation: float
    longest_service: float = 0
    slowest_visit: float = 0  # the longest time between two visits to a queue
    workload: float = 0  # the time in which the workload forgets its state
    arrivals: float = 0  # the mean time between two arrivals


TUNING = TaskTuning()

# 1/α for the average cost. A shorter horizon neglects slow queues, and a longer is hard to learn.
ROUGH_HORIZON = TimeWeights(relaxation=4, longest_service=200)
FLUID_HORIZON = TimeWeights(relaxation=9, slowest_visit=3, workload=1.5, arrivals=15)
# The time by which a run has long forgotten how it started.
ROUGH_SETTLING = TimeWeights(relaxation=20, arrivals=300)
FLUID_SETTLING = TimeWeights(relaxation=40, workload=20, arrivals=300)
SLOWEST_VISIT = 5  # relaxation times: a queue that is visited more rarely counts as this slow
