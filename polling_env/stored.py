"""Policies that can be saved: one `.npz` file of plain arrays and a JSON header."""

import json
import os
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from polling_env.errors import InputError
from polling_env.files.atomic import open_atomic
from polling_env.model.system import PollingSystem
from polling_env.policy import CompiledPolicy

FORMAT = 2
POLICY_FILE, CURVE_FILE = "policy.npz", "curve.csv"  # inside a run folder


class StoredPolicy(CompiledPolicy):
    """A policy that is fully described by its system and some arrays."""

    _kind: ClassVar[str]

    @abstractmethod
    def _arrays(self) -> dict[str, np.ndarray]: ...

    @classmethod
    @abstractmethod
    def _from_arrays(cls, system: PollingSystem, arrays: dict[str, Any]) -> Self: ...

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy and its system, for `load_policy` and `--policy`."""
        header = {"format": FORMAT, "kind": self._kind, "system": self.system.to_dict()}
        arrays: dict[str, Any] = self._arrays()
        with open_atomic(path) as file:
            np.savez_compressed(file, header=np.bytes_(json.dumps(header)), **arrays)


def check_format(found: object, known: int) -> None:
    """Every format up to the `known` one is read."""
    if found not in range(1, known + 1):
        raise InputError(
            f"it has format {found!r} and this release reads up to {known}: upgrade polling-env"
        )
