"""Policies that can be saved: one `.npz` file of plain arrays and a JSON header.

Nothing in it is pickled, so loading a stranger's file runs none of their code.
"""

import json
import os
import zipfile
import zlib
from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from polling_env.errors import InputError
from polling_env.files.atomic import open_atomic
from polling_env.model.system import PollingSystem
from polling_env.policy import CompiledPolicy

FORMAT = 1
POLICY_FILE, CURVE_FILE = "policy.npz", "curve.csv"  # inside a run folder
_MAX_BYTES = 2**32


class StoredPolicy(CompiledPolicy):
    """A policy that is fully described by its system and some arrays."""

    _kind: ClassVar[str]
    _classes: ClassVar[dict[str, type["StoredPolicy"]]] = {}

    def __init_subclass__(cls) -> None:
        StoredPolicy._classes.setdefault(cls._kind, cls)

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


def load_policy(path: str | os.PathLike[str]) -> StoredPolicy:
    """Load a saved policy, or the policy of a run folder. Its system is `policy.system`."""
    file = Path(path)
    if file.is_dir():
        file /= POLICY_FILE
        if not file.exists():
            raise InputError(f"{path} holds no policy: it is not the folder of a finished run")
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise InputError("it unpacks to over 4 GB")
        with np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        header = json.loads(arrays.pop("header").item())
        check_format(header["format"], FORMAT)
        system = PollingSystem(**header["system"])
        return StoredPolicy._classes[header["kind"]]._from_arrays(system, arrays)
    except InputError as error:
        raise InputError(f"cannot load {file}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged or is not a saved policy ({error})") from None


def check_format(found: object, known: int) -> None:
    if found != known:
        raise InputError(
            f"it has format {found!r} and this release reads format {known}: upgrade polling-env"
        )
