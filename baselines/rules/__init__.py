"""Rules: policies that are written by hand, and the means to write and tune one.

- `paper` has the rules that Van Oyen and Duenyas (1992) compare, `classical` the textbook ones, and
  `searched` those whose sequence or parameters are searched for on each system.
- `rule` has the class `Rule`, `moves` the actions that a rule returns, and `parameters` the way to
  declare parameters and memory. `routing` and `checking` wrap a rule's function for compiling.
- `network_rule` has the class `NetworkRule`, and `networks` the built-in rules for networks.
- `base_stock` finds the levels below which every rule works on products that are made to stock.
- `tuning` searches a rule's parameters, `selection` picks the best of several policies,
  `run_lengths` sizes their runs, and `settings` holds the tuned numbers of all these.

A new rule is a subclass of `Rule` in one of the three folders. An entry in `baselines.registry`
gives it a name on the command line.
"""
