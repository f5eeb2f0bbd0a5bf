"""What a polling system is.

`system` has `PollingSystem`, whose arguments are checked in `arguments`. Its times are in
`distributions`, and its order sizes, rate profiles and order logs in `arrivals`. `costs` gives the
cost of each length of a queue, which is how stock and convex costs are modelled. `routes` finds the
ways round forbidden set-ups, and `scales` estimates a system's typical sizes and time scales.
`coverage` says which method covers which systems.

A new family of times is a class in `distributions`, listed in `FAMILIES`. A new field of a system
stays out of `to_dict` while it has its default, and gets a `Feature` in `coverage` if some method
does not hold with it.
"""
