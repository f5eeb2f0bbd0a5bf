"""What other people's algorithms reach on the task: `python benchmarks/own_agents.py [PART]...`

The parts are `maskable` and `single`, and take about ten and three minutes. Gaps are to the
optimum, by `Solution.regret`, with 95% intervals. Times are of one core, for training alone.
"""

import runpy
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from baselines import Heuristic
from polling_env import InputError, Solution, compare, known_optimum

EXAMPLES = Path(__file__).parents[1] / "examples"
SYSTEMS = [f"paper-{number}" for number in (2, 13, 14, 16, 26, 30, 46, 52)]


def gap(optimum: Solution, policy: Any) -> str:
    try:
        regret = optimum.regret(policy, threads=1)
    except InputError as error:
        return str(error)
    return f"{regret.mean / optimum.lower:.2%} ± {regret.half_width / optimum.lower:.2%}"


def measure(example: str, system: str, seeds: range) -> Iterator[str]:
    train, optimum = runpy.run_path(str(EXAMPLES / example))["train"], known_optimum(system)
    heuristic = gap(optimum, Heuristic(system))
    for seed in seeds:
        began = time.process_time()
        policy = train(system, seed)
        seconds = time.process_time() - began
        ours = gap(optimum, policy)
        yield f"{system}, seed {seed}, {seconds:.0f} s: {ours}; heuristic {heuristic}"


def maskable() -> Iterator[str]:
    for system in SYSTEMS:
        model = runpy.run_path(str(EXAMPLES / "maskable_ppo.py"))["train"](system, 0)
        results = compare(
            system, {"ours": model, "heuristic": "heuristic"}, jobs=100_000, regret=False
        )
        ours, heuristic = (results[system][name] for name in ("ours", "heuristic"))
        yield f"{system}: {ours.verdict}, {ours.difference(heuristic)} from {heuristic.cost}"


def single() -> Iterator[str]:
    yield from measure("single_file_ppo.py", "paper-26", range(3))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (maskable, single)}
    for name in sys.argv[1:] or parts:
        for line in parts[name]():
            print(f"{name}: {line}", flush=True)
