"""The examples and the training scripts. Those that need heavy libraries run in .ci/examples."""

import ast
import importlib
import json
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import polling_env as pe
from baselines import Attempt, learn
from baselines.learning import recipes
from baselines.learning.job import RECIPES

ROOT = Path(__file__).parent.parent
SCRIPTS = [ROOT / "train/ppo.py", ROOT / "train/dqn.py"]
EXAMPLES = sorted([*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.ipynb")])
PUBLIC = {"baselines", "polling_env"}
PUBLIC |= {f"polling_env.{name}" for name in ("wrappers", "theory", "plots", "sb3")}


def source(path):
    text = path.read_text("utf-8")
    if path.suffix == ".py":
        return text
    cells = [cell["source"] for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return "\n".join(line.rstrip() for cell in cells for line in cell if line[0] != "%")


def private_names(code):
    """What `code` takes from this project that is not public."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-2:] != "__":
            yield node.attr
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            module = getattr(node, "module", None)
            full = f"{module}.{alias.name}" if module else alias.name
            if full in PUBLIC or full.split(".")[0] not in ("polling_env", "baselines", "train"):
                continue
            if module not in PUBLIC or alias.name not in importlib.import_module(module).__all__:
                yield full


def test_private_names_are_found():
    code = "import polling_env.envs\nfrom baselines import rule, learn\nenv._state"
    assert set(private_names(code)) == {"polling_env.envs", "baselines.rule", "_state"}


@pytest.mark.parametrize("path", EXAMPLES + SCRIPTS, ids=lambda path: path.name)
def test_only_public_names_are_used(path):
    """Run in place, a script also hands over to the command line."""
    assert set(private_names(source(path))) == ({"train.cli.app"} if path in SCRIPTS else set())


@pytest.mark.parametrize("name", ["single_file_ppo.py", "maskable_ppo.py"])
def test_a_light_example_gives_a_stable_policy(name):
    """The optimum is 3.19. What a whole training reaches is for benchmarks/own_agents.py."""
    policy = runpy.run_path(str(ROOT / "examples" / name))["train"]("paper-13", steps=50_000)
    assert pe.evaluate("paper-13", policy, jobs=20_000, replications=10).cost.high < 1.25 * 3.19


@pytest.mark.parametrize("algo", RECIPES)
def test_a_script_makes_the_calls_of_the_librarys_recipe(algo, monkeypatch):
    """Each setting gets a value of its own, so one that is dropped or swapped shows."""
    values = {name: index + 1.0 for index, name in enumerate(RECIPES[algo].model_fields)}

    def calls(module, train):
        made = []

        def record(name):
            def call(*args, **kwargs):
                schedules = {k: [f(0.3), f(0.9)] for k, f in kwargs.items() if callable(f)}
                made.append((name, args, kwargs | schedules))
                return (
                    SimpleNamespace(learn=record("learn"), num_timesteps=0.5)
                    if name[:4] == "Semi"
                    else name
                )

            return call

        for name in ("TaskVecEnv", f"SemiMarkov{algo.upper()}"):
            monkeypatch.setattr(module, name, record(name))
        train(Attempt("system", SimpleNamespace(**values), -1, -2, lambda _: "checkpoints"))
        return made

    script = importlib.import_module(f"train.{algo}")
    ours = calls(script, script.train)
    assert len(ours) == 3
    assert ours == calls(recipes, recipes.DEFAULT_RECIPES[algo])


@pytest.mark.filterwarnings("ignore:.*more than the heuristic")
def test_a_script_is_the_command_in_place_and_runs_its_own_code_as_a_copy(tmp_path, monkeypatch):
    tiny = "--steps 1 --discount-rate 0.1 --set validation_jobs=1000"  # no check of stability
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "train.ppo", raising=False)
    monkeypatch.setattr(sys, "argv", ["ppo", *f"paper-13 --seed 2 --out run {tiny}".split()])
    with pytest.raises(SystemExit) as exit_:
        runpy.run_module("train.ppo", run_name="__main__")
    assert exit_.value.code == 0
    assert json.loads(Path("run/run.json").read_text())["seed"] == 2

    copy = Path(shutil.copy(SCRIPTS[0], "mine.py"))
    copy.write_text(copy.read_text().replace("[settings.policy_width]", "[7]"))
    recipe = runpy.run_path("mine.py")["train"]
    policy = learn("paper-13", recipe=recipe, steps=1, discount_rate=0.1, validation_jobs=1000)
    assert policy.layers.second.shape == (8, 7)
