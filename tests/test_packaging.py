import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PUBLIC = {
    "polling_env": "ActionKind Deterministic Distribution Empirical Estimate Evaluation "
    "Exponential Gamma InputError Lognormal Normal Policy PollingEnv PollingSystem "
    "PollingVectorEnv Solution Trace Uniform decode_action encode_action evaluate known_optimum "
    "load_policy load_system random_system save_system solve system_names trace",
    "polling_env.wrappers": "CompactActions DiscountByTermination PairActions",
    "polling_env.theory": "cmu_waits cost_without_setups cyclic_waits reward_rate "
    "top_priority_queues",
    "polling_env.plots": "plot_decisions plot_gaps plot_learning_curves plot_timeline",
    "polling_env.sb3": "PollingVecEnv SemiMarkovDQN SemiMarkovPPO",
    "baselines": "CMu CyclicExhaustive CyclicGated Exhaustive ExhaustiveBrowneYechiali "
    "ExhaustiveThreshold Gated GatedBrowneYechiali Heuristic KLimited LongestQueue "
    "NonExhaustiveThreshold Random make_policy rule_names",
}


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names(module):
    """A released name is never taken away."""
    loaded = importlib.import_module(module)
    assert sorted(loaded.__all__) == sorted(PUBLIC[module].split())
    assert all(hasattr(loaded, name) for name in loaded.__all__)


@pytest.mark.parametrize(
    ("package", "barred"), [("polling_env", {"baselines", "train"}), ("baselines", {"train"})]
)
def test_imports_run_one_way(package, barred):
    for path in (ROOT / package).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        forbidden = barred | (set() if "sb3" in path.parts else {"torch", "stable_baselines3"})
        assert not {name.split(".")[0] for name in names} & forbidden, path


SCRIPT = """
import gymnasium
import baselines
import polling_env

def make():
    return gymnasium.make("polling_env:Polling-v0")

if __name__ == "__main__":
    from stable_baselines3.common.vec_env import SubprocVecEnv

    polling_env.evaluate("paper-13", baselines.Heuristic("paper-13"), jobs=2000, threads=2)
    for method in ("fork", "spawn"):
        envs = gymnasium.vector.AsyncVectorEnv([make] * 2, context=method)
        envs.reset()
        times = set(envs.step([0, 0])[4]["time"])
        envs.close()
        envs = SubprocVecEnv([make] * 2, method)
        envs.reset()
        times |= {info["time"] for info in envs.step([0, 0])[3]}
        envs.close()
        print(len(times))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_get_distinct_streams_from_a_script_called_train(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    output = subprocess.check_output([sys.executable, "train.py"], cwd=tmp_path, text=True)
    assert output.split() == ["4", "4"]
