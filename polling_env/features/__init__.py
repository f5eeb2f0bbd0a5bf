"""What a neural network sees and may do, and its compiled forward pass.

An observation has a row of features for each queue. Read these modules in this order:

- `columns`: what each column of a row means.
- `encoding`: the `Encoding` of a system, and the kernels that write observations and masks from it.
- `static_features`: the columns that describe the system and not its state.
- `indices` and `polling_table`: the columns that say how much a visit to each queue is worth.
  They read tables that `index_records` defines and `index_tables` fills.
- `action_repeats`: how many jobs one decision lasts for.
- `forward_pass`: the network's score for each action.

A new feature gets a column in `columns`, and is written by `encoding.encode`. Stored networks
depend on every existing column, so it must be one that an `Encoding` can leave out.
"""
