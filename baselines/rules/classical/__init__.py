"""The textbook rules for polling systems. A rule that needs no search and is well known goes here.

`cyclic` visits every queue in turn, `polling` skips the empty ones, `priority` ranks the queues,
and `random_actions` acts at random. Service is *exhaustive* if the server stays until the queue is
empty, and *gated* if it serves only the jobs that were there when the set-up ended.
"""
