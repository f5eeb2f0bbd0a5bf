"""All that evaluation knows of the polling system in particular.

`experiment` makes the runs and `scales` gives the scales, as the rest of evaluation asks for them.
They draw on `waits` for percentiles, on `rare_events` for the costs that short runs miss, and on
`cautions` for the common mistakes in users' policies.

A run itself is a `simulator`, which drives the compiled `run_loop` from one of its
`batch_boundaries` to the next. `trace` records one run, event by event.
"""
