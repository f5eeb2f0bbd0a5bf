"""All that evaluation knows of the polling system in particular.

`experiment` makes the runs and `scales` gives the scales, as the rest of evaluation asks for them.
They draw on `waits` for percentiles, on `rare_events` for the costs that short runs miss, and on
`cautions` for the common mistakes in users' policies.
"""
