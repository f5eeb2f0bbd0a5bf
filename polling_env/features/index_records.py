"""The tables that the indices are computed from. Saved policies hold them as they are."""

from typing import NamedTuple

import numpy as np

from polling_env.simulation.layout import record

QUEUE_TERMS = record(
    price="f8",  # what the tour charges a visit, in the mean of those
    per_job="f8",  # 1 over the batch
    per_whole_job="f8",  # 1 over the batch plus 1
    cmu="f8",
    load="f8",  # of the whole system
    unscheduled="f8",  # added to the chance of being next in the timetable: less where it is apt
    first_visit="i8",  # to it, in the timetable
)
PAIR_TERMS = record(
    price="f8",
    trip_price="f8",  # there and back, halved
    ahead="f8",  # the jobs that arrive at its end meanwhile
    forgone="f8",  # the jobs that its end could serve in a time that is worth its price
    forgone_back="f8",  # the same for the way back, less those that arrive meanwhile
    closeness="f8",  # 1 less the round trip's price over the mean prices into the two; at least 0
    lure="f8",  # the least length at its end that may be worth leaving work for
    next_stop="i8",  # on the cheapest route
)
VISIT = record(
    queue="i8",
    worth="f8",  # what a job costs if it is left for the queue's next visit, in the mean price
    next="i8",  # a task pads the table, so its length does not tell where it begins again
    next_own="i8",  # the next visit to the same queue
)
OUTLOOK = record(  # of one queue at the end of one visit
    log_share="f4",  # of the fluid backlog
    jobs="f4",
    wait="f4",  # in rounds
)
NEIGHBOURS = 6


class IndexTables(NamedTuple):
    """Those of one system."""

    queues: np.ndarray  # QUEUE_TERMS[N]
    pairs: np.ndarray  # PAIR_TERMS[from, to]
    neighbours: np.ndarray  # [from, NEIGHBOURS]: the cheapest to reach, and then itself
    visits: np.ndarray  # VISIT[visit]: the timetable
    outlooks: np.ndarray  # OUTLOOK[visit × queue]


def no_index_tables() -> IndexTables:
    """The terms of an encoding without indices."""
    return IndexTables(
        queues=np.zeros(0, QUEUE_TERMS),
        pairs=np.zeros((0, 0), PAIR_TERMS),
        neighbours=np.zeros((0, NEIGHBOURS), np.int64),
        visits=np.zeros(0, VISIT),
        outlooks=np.zeros(0, OUTLOOK),
    )
