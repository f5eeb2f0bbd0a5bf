import os
import subprocess
import sys

import polling_env as pe
from baselines.rule import Rule
from polling_env.simulation.jit import kernel

CALLEE = "from polling_env.simulation.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = """
from callee import inner
from polling_env.simulation.jit import kernel
@kernel
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits))
"""


def test_the_cache_notices_edits_to_callees_and_needs_no_home(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "home").write_text("a file, so nothing can be made in it")
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    outputs = []
    for value in (1, 1, 2):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "caller.py"]
        outputs.append(subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split())
    assert outputs == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_rules_made_by_one_function_are_not_mistaken_for_each_other():
    def always(action):
        @kernel
        def decide(memory, lengths, place):
            return action

        return type("Always", (Rule,), {"_decide": staticmethod(decide)})(system)

    system = pe.PollingSystem([0.5], [1], [1])
    verdicts = [pe.evaluate(system, always(action), jobs=2000).verdict for action in (1, 0)]
    assert verdicts == ["stable", "unstable"]
