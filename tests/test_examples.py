"""The examples and the training scripts. Those that need heavy libraries run in .ci/examples."""

import ast
import importlib
import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest

import polling_env as pe
from baselines import learn
from baselines.learning.job import RECIPES

ROOT = Path(__file__).parent.parent
SCRIPTS = [ROOT / f"baselines/learning/recipes/{algo}.py" for algo in RECIPES]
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
    assert not set(private_names(source(path)))


@pytest.mark.parametrize("name", ["single_file_ppo.py", "maskable_ppo.py"])
def test_a_light_example_gives_a_stable_policy(name):
    """The optimum is 3.19. What a whole training reaches is for benchmarks/own_agents.py."""
    policy = runpy.run_path(str(ROOT / "examples" / name))["train"]("paper-13", steps=50_000)
    assert pe.evaluate("paper-13", policy, jobs=20_000, replications=10).cost.high < 1.25 * 3.19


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

    copy.write_text(copy.read_text().replace("settings.architecture", "'shared'"))
    with pytest.raises(pe.InputError, match="holds the architecture 'dense'"):
        learn("paper-13", recipe=runpy.run_path("mine.py")["train"], validation_jobs=1000)
