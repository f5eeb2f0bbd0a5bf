"""The protocol of the suite `core`, and its leaderboard.

An *entry* is a method that makes a policy: `entries` reads its name. `cells` trains and scores it
on one system with one seed, on the sweep's workers, and `results` keeps its scores in one plain
file. `leaderboard` makes tables and pictures of such files, and `page` the manual's page.

Two scripts make shipped data: `freeze` the references, and `ship` our own entries' results.
"""
