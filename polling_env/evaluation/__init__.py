"""Estimating a policy's cost by simulation, with an interval and a verdict on its stability.

Start at `evaluate.py`, which is what users call. The work is then done in this sequence:

    study          evaluates several policies on common random numbers, and reports
    length_search  makes the runs longer until their intervals hold
    judging        judges the runs of one length, by `lengths` and `stability`

None of these knows the model. They ask for runs through the protocol in `experiment.py`, and read
the system's `scales.py`. The package `polling` provides both for a `PollingSystem`. A new model
does the same in its own package, as `experiment.py` explains. Tuned numbers go in `tuning.py`.
"""
