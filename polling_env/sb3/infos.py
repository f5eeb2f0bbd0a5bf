"""Reading discounts and masks from any `VecEnv`, and quickly from ours."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from polling_env.errors import InputError


class BatchInfos(Sequence[dict[str, Any]]):
    """A step's infos as arrays. The dict per env that SB3 expects is made only if asked for."""

    def __init__(self, columns: dict[str, np.ndarray], endings: dict[int, dict[str, Any]]) -> None:
        self.columns = columns
        self.endings = endings  # further entries of the envs whose episodes ended

    @cached_property
    def _dicts(self) -> list[dict[str, Any]]:
        columns = [c.tolist() if c.ndim == 1 else c for c in self.columns.values()]
        dicts = [dict(zip(self.columns, row, strict=True)) for row in zip(*columns, strict=True)]
        for index, ending in self.endings.items():
            dicts[index].update(ending)
        return dicts

    @property
    def is_untouched(self) -> bool:
        """Whether no wrapper or callback can have edited a dict, so the arrays still hold."""
        return "_dicts" not in vars(self)

    def __len__(self) -> int:
        return len(self.columns["discount"])

    def __getitem__(self, index: Any) -> Any:
        return self._dicts[index]

    def __setitem__(self, index: Any, info: Any) -> None:
        self._dicts[index] = info

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self._dicts)


def read_column(infos: Sequence[dict[str, Any]], key: str) -> np.ndarray:
    try:
        if isinstance(infos, BatchInfos) and infos.is_untouched:
            return infos.columns[key]
        return np.array([info[key] for info in infos])
    except KeyError:
        raise InputError(f"the environment must report info[{key!r}] at every step") from None


def read_discounts(infos: Sequence[dict[str, Any]]) -> np.ndarray:
    discounts = read_column(infos, "discount").astype(np.float32)
    if not (discounts.min() >= 0 and discounts.max() <= 1):
        raise InputError(f"info['discount'] must be from 0 to 1, not {discounts}")
    return discounts


def read_endings(infos: Sequence[dict[str, Any]], dones: np.ndarray) -> dict[int, dict[str, Any]]:
    """The infos of the envs whose episodes ended."""
    if isinstance(infos, BatchInfos) and infos.is_untouched:
        return infos.endings
    return {index: infos[index] for index in np.flatnonzero(dones).tolist()}


def read_masks(env: VecEnv) -> np.ndarray:
    """A row of booleans per env. MaskablePPO would read an all-false row as all true."""
    masks = np.asarray(env.env_method("action_masks"), bool).reshape(env.num_envs, -1)
    if not masks.any(axis=1).all():
        raise InputError("action_masks() allows no action at all")
    return masks
