"""Do the default intervals hold on unseen systems? `python benchmarks/intervals.py OUT [COUNT]`

Each seeded system runs a cyclic rule, whose cost is known in closed form. OUT keeps a line per
system, so a second call goes on where the first stopped.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import polling_env as pe
from baselines import make_policy
from polling_env import theory

SHAPES = (pe.Exponential, pe.Deterministic, pe.Uniform, lambda mean: pe.Gamma(mean, 2))


def draw_system(seed: int) -> pe.PollingSystem:
    """2 to 10 queues, loads of 0.5 to 0.97, set-ups of 0.1 to 2,000 services, half with costs."""
    random = np.random.default_rng([2026, seed])
    setup = float(np.exp(random.uniform(np.log(0.1), np.log(2000))))
    system = pe.random_system(
        int(random.integers(2, 11)),
        random.uniform(0.5, 0.97),
        seed=seed,
        mean_setup=setup,
        mean_setup_cost=(seed // 2 % 2) * setup * (1 + setup) * random.uniform(1, 20),
    )
    service, change = (SHAPES[index] for index in random.integers(len(SHAPES), size=2))
    return system.replace(
        service_times=[service(time.mean) for time in system.service_times],
        setup_times=[change(time.mean) for time in system.setup_times],
    )


def exact_cost(system: pe.PollingSystem, discipline: str) -> float:
    """Holding costs by Little's law from the exact waits, and one round's set-up costs."""
    jobs = theory.cyclic_waits(system, discipline) * system.arrival_rates + system.loads
    cycle = sum(time.mean for time in system.setup_times) / (1 - system.load)
    return float(jobs @ system.holding_costs + sum(system.setup_costs) / cycle)


def measure(seed: int) -> dict:
    """One system's line. Its "miss" is the error in half-widths, so within ±1 is a cover."""
    system, discipline = draw_system(seed), ("exhaustive", "gated")[seed % 2]
    began = time.process_time()
    result = pe.evaluate(system, make_policy(f"cyclic-{discipline}", system), seed=seed)
    exact = exact_cost(system, discipline)
    return {
        "seed": seed,
        "verdict": result.verdict,
        "miss": result.cost and (result.cost.mean - exact) / result.cost.half_width,
        "width": result.cost and result.cost.half_width / exact,
        "jobs": result.jobs,
        "seconds": time.process_time() - began,
        "note": result.note,
    }


def main(out: Path, count: int = 200) -> None:
    rows = [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else []
    for seed in range(len(rows), count):
        rows.append(measure(seed))
        with out.open("a") as file:
            print(json.dumps(rows[-1]), file=file)
    misses = np.abs([row["miss"] for row in rows if row["verdict"] == "stable"])
    covered, seconds = np.mean(misses <= 1), [row["seconds"] for row in rows]
    error = 1.96 * np.sqrt(covered * (1 - covered) / len(misses))
    print(f"{len(rows) - len(misses)} of {len(rows)} systems are undecided")
    print(f"{covered:.1%} ± {error:.1%} of the others' intervals cover the exact cost")
    print(f"the worst miss is {misses.max():.2f} half-widths")
    print(f"core seconds: median {np.median(seconds):.1f}, most {max(seconds):.0f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
