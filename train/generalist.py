"""Train the generalist, on one core: `python -m train.generalist`. The same command resumes."""

from pathlib import Path
from typing import Annotated

import typer

import baselines
from baselines.generalist import DATA_FILE
from baselines.learning.generalist import Plan, train_generalist

_SHIPPED = Path(baselines.__file__).parent / DATA_FILE


def main(
    out: Annotated[Path, typer.Option(help="By default, the shipped weights.")] = _SHIPPED,
    folder: Annotated[Path, typer.Option(help="For its checkpoints.")] = Path("runs/generalist"),
    seed: Annotated[int, typer.Option(min=0)] = 0,
) -> None:
    """Train on systems from `sample_system`, and write the weights."""
    plan = Plan(seed=seed)
    train_generalist(plan, folder, lambda line: print(line, flush=True)).save(out)


if __name__ == "__main__":
    typer.run(main)
