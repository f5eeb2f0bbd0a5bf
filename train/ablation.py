"""What each part of the first recipe is worth: `python -m train.ablation OUT`."""

from pathlib import Path
from typing import Any

import typer

from baselines.learning.job import digest
from polling_env import Evaluation, PollingSystem, evaluate, load_system
from polling_env.comparison.grid import Grid
from polling_env.comparison.optimum import quick_optimum
from polling_env.evaluation.settings import EvaluationSettings, available_cores
from polling_env.simulation.streams import derive_seed
from train.sweep.cells import Cell, CellScore, Result
from train.sweep.execution import run_locally
from train.sweep.planning import plan
from train.sweep.sweep import execute

SYSTEMS = ("paper-2", "paper-13", "paper-26")
SEEDS = (0, 1)
AVERAGE = EvaluationSettings(jobs=500_000, replications=20, seed=0, discount_rate=0.0)
DISCOUNTED = AVERAGE._replace(jobs=1_500_000, discount_rate=0.05)
VARIANTS: dict[str, tuple[str, dict[str, Any], EvaluationSettings]] = {
    "average: our PPO": ("ppo", {}, AVERAGE),
    "average: constant discount": ("ppo", {"constant_discount": True}, AVERAGE),
    "average: plain reward": ("ppo", {"reward": "plain"}, AVERAGE),
    "discounted: our PPO": ("ppo", {}, DISCOUNTED),
    "discounted: our DQN": ("dqn", {}, DISCOUNTED),
    "discounted: PPO, constant discount": ("ppo", {"constant_discount": True}, DISCOUNTED),
}
STOCK_STEPS = 65_536  # this takes it at least as long as a typical training of ours
STOCK_JOBS = 20_000


def _stock(system: PollingSystem, seed: int) -> Evaluation:
    """MaskablePPO with its default settings, on eight plain envs."""
    import torch
    from sb3_contrib import MaskablePPO

    from polling_env.sb3 import PollingVecEnv

    torch.set_num_threads(1)
    model = MaskablePPO(
        "MlpPolicy", PollingVecEnv(8, system), seed=derive_seed(seed, "stock") % 2**32
    )
    model.learn(STOCK_STEPS)
    return evaluate(system, model, jobs=STOCK_JOBS)


def _report(cell: Cell, error: Exception | None) -> None:
    if error:
        raise error


def _describe(cell: Cell, out: Path) -> str:
    evaluation, optimum = (
        cell.load(out).evaluation,
        quick_optimum(cell.system, cell.settings.discount_rate),
    )
    if evaluation is None or evaluation.cost is None or optimum is None:
        return "unstable"
    cost = evaluation.residual_cost or evaluation.cost
    return f"{cost.mean / optimum.lower - 1:z.1%} ± {cost.half_width / optimum.lower:.1%}"


def main(out: Path) -> None:
    """Print each variant's gap to the optimum, per system and seed. OUT is a sweep's folder."""
    systems, workers = list(map(load_system, SYSTEMS)), available_cores()
    table = {}
    for name, (algo, values, protocol) in VARIANTS.items():
        settings = {algo: values | {"edition": 1, "discount_rate": protocol.discount_rate}}
        table[name] = [cell for cell in plan(systems, settings, SEEDS, [], protocol) if cell.job]
    todo = [cell for cells in table.values() for cell in cells if not cell.is_done(out)]
    execute(todo, out, workers, None, _report)

    settings_of_stock = digest([STOCK_STEPS, STOCK_JOBS])
    stock = {
        Cell(system, f"stock-{seed}", AVERAGE, behaviour=settings_of_stock): (system, seed)
        for seed in SEEDS
        for system in systems
    }
    left = [cell for cell in stock if not cell.is_done(out)]
    for index, result in run_locally(_stock, [stock[cell] for cell in left], workers):
        if isinstance(result, Exception):
            raise result
        left[index].store(out, Result(CellScore(result), None, {}))
    table["average: stock MaskablePPO"] = list(stock)

    rows = [
        [name, *("; ".join(_describe(c, out) for c in cells if c.system == s) for s in systems)]
        for name, cells in table.items()
    ]
    print(Grid("Ablation", ["variant", *SYSTEMS], rows).markdown())


if __name__ == "__main__":
    typer.run(main)
