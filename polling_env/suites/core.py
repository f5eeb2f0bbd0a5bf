"""The suite `core`: ten systems of the other suites, from easy to unsolved, to report results on.

The first six have a known optimum. `polling_env.core` has the protocol that goes with the suite.
"""

CORE_VERSION = 1
CORE_SYSTEMS = (
    "paper-13",
    "paper-26",
    "paper-14",
    "big-costs-3",
    "buffers-3",
    "paint-4",
    "grid-9",
    "jobshop-12",
    "plant-5",
    "plant-10",
)
