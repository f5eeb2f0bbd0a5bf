"""Hashes of the shipped networks, so that work done with other weights is not taken for theirs."""

import hashlib
from importlib import resources

from baselines.generalist import DATA_FILE
from polling_env import PollingSystem
from polling_env.suites.catalog import catalog_name

_FIRST_GENERALIST = "9ecad932"


def weights_digest(policy: str | None, system: PollingSystem) -> str:
    """A hash of the weights that the named policy has on `system`, or "" if it has none.

    The generalist of release 0.2 also gives "". That release stored runs and scores with no hash,
    and they hold for as long as its weights ship.
    """
    if policy == "generalist":
        return _digest_of(DATA_FILE).removeprefix(_FIRST_GENERALIST)
    if policy == "pretrained" and (name := catalog_name(system)):
        return _digest_of(f"data/pretrained/{name}.npz")
    return ""


def _digest_of(path: str) -> str:
    file = resources.files("baselines").joinpath(path)
    return hashlib.sha256(file.read_bytes()).hexdigest()[:8] if file.is_file() else ""
