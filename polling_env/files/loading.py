"""From a name or a path to a system."""

import os
import re
from contextlib import suppress
from pathlib import Path

from polling_env.errors import InputError, located, suggest
from polling_env.files.product_table import read_product_table
from polling_env.files.table import TABLE_SUFFIXES
from polling_env.files.toml_file import read_toml, save_system
from polling_env.model.catalog import SUITES, named_system, system_names
from polling_env.model.generator import random_system
from polling_env.model.system import PollingSystem

__all__ = ["SystemLike", "load_system", "save_system"]

SystemLike = PollingSystem | str | os.PathLike[str]

_RANDOM = re.compile(r"random-(\d{1,9})-(\d*\.?\d+(?:e-\d+)?)-(\d{1,40})")
_SUFFIXES = (".toml", *TABLE_SUFFIXES)


def load_system(
    system: SystemLike, changeovers: str | os.PathLike[str] | None = None
) -> PollingSystem:
    """Return the system that a name or a file describes.

    Args:
        system: A `PollingSystem`, a name such as "paper-13", "random-N-LOAD-SEED" such as
            "random-8-0.7-0", a TOML file, or a product table (CSV, TSV or xlsx).
        changeovers: A changeover table to go with a product table.

    Raises:
        InputError: With the file, the place and the cause of a mistake.
    """
    if isinstance(system, PollingSystem):
        found = system
    elif (name := _text(system, "a system is a name, a path or a PollingSystem")) in system_names():
        found = named_system(name)
    elif match := _RANDOM.fullmatch(name):
        with located(name):
            found = random_system(int(match[1]), float(match[2]), seed=int(match[3]))
    else:
        _check_is_path(name)
        path = _existing(name, _SUFFIXES)
        if path.suffix.lower() != ".toml":
            if changeovers is None:
                return read_product_table(path)
            table = _existing(_text(changeovers, "changeovers is a path"), TABLE_SUFFIXES)
            return read_product_table(path, table)
        found = read_toml(path)
    if changeovers is not None:
        raise InputError(
            f"{changeovers}: a changeover table goes with a product table, "
            f"but {found.name!r} already states its set-ups"
        )
    return found


def _text(value: object, rule: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{rule}, not {value!r}")
    return os.fsdecode(value)


def _check_is_path(name: str) -> None:
    """Refuse what is more likely a mistaken name of a system than a file."""
    if name in SUITES:
        raise InputError(f"{name!r} is a suite; name one system, such as {system_names(name)[0]!r}")
    if os.path.exists(name) or os.path.dirname(name) or re.search(r"\.[A-Za-z]+$", name):
        return
    if name.startswith("random"):
        hint = " (a random one is random-N-LOAD-SEED, such as 'random-8-0.7-0')"
    else:
        hint = suggest(name, [*system_names(), *_files_in(Path())])
    raise InputError(
        f"unknown system {name!r}{hint}; give a name from `polling-env list`, or a file"
    )


def _existing(name: str, suffixes: tuple[str, ...]) -> Path:
    path = Path(os.path.expanduser(name))
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file{suggest(path.name, _files_in(path.parent))}")
    if path.is_dir():
        inside = ", ".join(_files_in(path)[:10])
        raise InputError(f"{path}: this is a folder, not a file{inside and '; it holds '}{inside}")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the file must be one of {', '.join(suffixes)}")
    return path


def _files_in(folder: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return sorted(name for name in os.listdir(folder) if name.lower().endswith(_SUFFIXES))
    return []
