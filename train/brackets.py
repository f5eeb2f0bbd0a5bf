"""Regenerate the brackets that ship with the package: `python -m train.brackets`."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import joblib
import typer

import polling_env
from polling_env.files.atomic import write_json
from polling_env.solver.brackets import DATA_FILE

_SHIPPED = Path(polling_env.__file__).parent / DATA_FILE


def _solve(name: str, seconds: float) -> tuple[str, dict[str, Any]]:
    began = time.monotonic()
    solution = polling_env.solve(name, max_seconds=seconds, threads=1)
    entry = {key: getattr(solution, key) for key in ("lower", "upper", "status", "note", "caps")}
    return name, entry | {"budget": seconds, "seconds": round(time.monotonic() - began, 1)}


def main(
    systems: Annotated[list[str] | None, typer.Argument(help="By default all named ones.")] = None,
    out: Path = _SHIPPED,
    max_seconds: Annotated[float, typer.Option(help="Per system, on one core.")] = 60.0,
    workers: int = -1,
) -> None:
    """Solve the systems that OUT lacks, or holds loosely from a smaller budget."""
    entries = json.loads(out.read_text("utf-8")) if out.exists() else {}
    wanted = [
        name
        for name in systems or polling_env.system_names()
        if name not in entries
        or (entries[name]["status"] != "tight" and entries[name]["budget"] < max_seconds)
    ]
    parallel = joblib.Parallel(workers, return_as="generator_unordered")
    for name, entry in parallel(joblib.delayed(_solve)(name, max_seconds) for name in wanted):
        entries[name] = entry
        write_json(out, {n: entries[n] for n in polling_env.system_names() if n in entries})
        print(name, entry["lower"], entry["upper"], entry["status"], flush=True)


if __name__ == "__main__":
    typer.run(main)
