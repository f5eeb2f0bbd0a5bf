"""Reading and writing TOML system files.

Users keep these files, so whatever one release reads, every later one must read alike.
"""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w

from polling_env.errors import InputError, check_number, located
from polling_env.files.atomic import write_text
from polling_env.files.reading import MAX_BYTES, MAX_MEGABYTES, decode, read_bytes
from polling_env.files.setups import Names, Overrides
from polling_env.model.distributions import (
    Distribution,
    Exponential,
    as_distribution,
    distribution_to_dict,
)
from polling_env.model.system import MAX_QUEUES, UNNAMED, PollingSystem

FORMAT = 1
# Past this many queues, a section for each pair is too long to read or to parse quickly.
_MAX_QUEUES_BY_PAIRS = 20


def read_toml(path: Path) -> PollingSystem:
    from polling_env.files.toml_schema import check_keys, entry_place  # pydantic is slow to import

    with located(path):
        file = check_keys(_parse(decode(read_bytes(path))))
        queues = file.queues
        labels = [f"queue {i}" if q.name is None else q.name for i, q in enumerate(queues)]
        system = PollingSystem(
            [queue.arrival_rate for queue in queues],
            [queue.holding_cost for queue in queues],
            [queue.service for queue in queues],
            _setups(file.matrices.time, queues, "setup", "time"),
            _setups(file.matrices.cost, queues, "setup_cost", "cost"),
            queue_names=labels,
            name=file.name or path.stem,
        )
        if not file.changeovers:
            return system
        if file.matrices.model_fields_set:
            raise InputError("give either [matrices] or [[changeovers]], not both")

        names = Names(labels)
        times, costs = Overrides(names, "time"), Overrides(names, "cost")
        for index, entry in enumerate(file.changeovers):
            with located(entry_place("changeovers", index)):
                pair = names.origin(entry.origin), names.target(entry.to)
                if entry.time is None and entry.cost is None:
                    raise InputError("give a time, a cost or both")
                if entry.time is not None:
                    times.add(*pair, as_distribution(entry.time, "time"))
                if entry.cost is not None:
                    costs.add(*pair, check_number(entry.cost, "cost"))
        return system.replace(
            setup_times=times.apply(system.setup_times), setup_costs=costs.apply(system.setup_costs)
        )


def _setups(matrix: list[Any] | None, queues: list[Any], key: str, what: str) -> list[Any]:
    entering = [getattr(queue, key) for queue in queues]
    if any(isinstance(value, list) for value in entering):
        raise InputError(f"a queue's {key} is one {what}, not a list; [[changeovers]] give pairs")
    if matrix is not None and any(key in queue.model_fields_set for queue in queues):
        raise InputError(f"give either the queues' {key} or a {what} under [matrices], not both")
    return entering if matrix is None else matrix


def _parse(text: str) -> dict[str, Any]:
    if len(re.findall(r"\n[ \t]*\[\[queues]]", "\n" + text)) > MAX_QUEUES:  # before a slow parse
        raise InputError(f"too many [[queues]]: a system has at most {MAX_QUEUES:,} queues")
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = ": " + repr(text.split("\n")[int(line[1]) - 1].strip()[:80]) if line else ""
        raise InputError(f"not valid TOML: {error}{shown}") from None
    except RecursionError:
        raise InputError("not valid TOML: brackets are nested too deeply") from None
    version = document.get("format", FORMAT)
    if isinstance(version, int) and not 1 <= version <= FORMAT:
        advice = "; upgrade polling-env" if version > FORMAT else ""
        raise InputError(f"the file has format {version}, but this release reads {FORMAT}{advice}")
    return document


def save_system(system: PollingSystem, path: str | os.PathLike[str]) -> None:
    """Write `system` as a TOML file from which `load_system` returns an equal one."""
    if not isinstance(system, PollingSystem):
        raise InputError(f"save_system takes a PollingSystem and then a path, not {system!r}")
    target = Path(os.path.expanduser(path))
    with located(f"cannot write {target}"):
        if target.suffix.lower() != ".toml":
            raise InputError("a system is saved as TOML, so the name must end in .toml")
        text = "\n".join(_sections(system))
        if re.search("[\ud800-\udfff]", text):
            raise InputError("a name is not valid Unicode")
        if len(text.encode()) > MAX_BYTES:
            raise InputError(f"the file would be larger than the limit of {MAX_MEGABYTES} MB")
    write_text(target, text)


def _sections(system: PollingSystem) -> Iterator[str]:
    count, names = system.num_queues, system.queue_names
    queues: list[dict[str, Any]] = [
        {"name": name, "arrival_rate": rate, "holding_cost": cost, "service": service}
        for name, rate, cost, service in zip(
            names, system.arrival_rates, system.holding_costs, system.service_times, strict=True
        )
    ]
    pairs: dict[tuple[int, int], dict[str, Any]] = {}
    matrices = []
    for key, what, entries in (
        ("setup", "time", system.setup_times),
        ("setup_cost", "cost", system.setup_costs),
    ):
        is_matrix = isinstance(entries[0], tuple)
        if is_matrix and count > _MAX_QUEUES_BY_PAIRS:
            rows = "".join(f"  {_value(row)},\n" for row in entries)
            matrices.append(f"{what} = [\n{rows}]\n")
            continue
        for j, queue in enumerate(queues):
            column = {i: entries[i][j] for i in range(count) if i != j} if is_matrix else {}
            usual = Counter(column.values()).most_common(1)[0][0] if column else entries[j]
            if getattr(usual, "mean", usual):
                queue[key] = usual
            for i, value in column.items():
                if value != usual:
                    pairs.setdefault((i, j), {"from": names[i], "to": names[j]})[what] = value

    yield _keys({"format": FORMAT} | ({} if system.name == UNNAMED else {"name": system.name}))
    yield from ("[[queues]]\n" + _keys(queue) for queue in queues)
    if matrices:
        yield "[matrices]\n" + "".join(matrices)
    yield from ("[[changeovers]]\n" + _keys(pairs[pair]) for pair in sorted(pairs))


def _keys(values: dict[str, Any]) -> str:
    return "".join(f"{key} = {_value(value)}\n" for key, value in values.items())


def _value(value: Any) -> str:
    """One line of TOML. tomli_w would give each distribution a section and each number a line."""
    if isinstance(value, Distribution):
        if isinstance(value, Exponential) or value.mean == 0:
            return repr(value.mean)
        fields = distribution_to_dict(value).items()
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in fields) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, str):
        return tomli_w.dumps({"text": value}).removeprefix("text = ").removesuffix("\n")
    return repr(value)
