import os
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

import polling_env as pe
from train.benchmark import Protocol
from train.reporting.sweep_summary import is_no_worse, totals_grid
from train.sweep.cells import Cell
from train.sweep.execution import run_locally, run_on_cluster

TIMED = ("training_seconds",)


def results(rows):
    return [{key: value for key, value in row.items() if key not in TIMED} for row in rows]


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster:
        yield cluster


def test_sweeps_keep_finished_cells_and_agree_anywhere(cli, briefly, cluster, tmp_path):
    line = f"sweep paper-13 --algo ppo --seeds 0,1 --jobs 2000 {briefly}"
    local = cli(f"{line} --out local --workers 1 --json")
    assert [(row["policy"], row["training_seed"]) for row in local] == [
        ("heuristic", None),
        ("ppo", 0),
        ("ppo", 1),
    ]
    remote = f"--scheduler {cluster.scheduler_address}"
    assert results(cli(f"{line} --out remote {remote} --json")) == results(local)

    record = tmp_path / "local" / local[1]["run"] / "run.json"
    written = record.stat().st_mtime_ns
    assert "3 of 3 cells are already done" in cli(f"{line} --out local")
    assert "1 of 3 cells" in cli(f"{line} --out local --set entropy=0.02 {remote}")
    assert "0 of 3 cells" in cli(
        f"{line} --out local --seed 1 {remote}"
    )  # evaluated, not retrained
    assert record.stat().st_mtime_ns == written
    assert len(list(tmp_path.glob("local/runs/*"))) == 4


def test_scores_of_format_1_still_open():
    cell = Cell(pe.load_system("paper-13"), "heuristic", Protocol(500_000, 20, 0, 0.0))
    cost = cell.load(Path(__file__).parents[1] / "data/format-1/sweep").cost
    assert (cost.mean, cost.half_width) == pytest.approx((3.2445, 0.0084), abs=1e-4)


def test_a_dead_local_worker_loses_only_its_cell():
    tasks = [("6 * 7",), ("__import__('os')._exit(1)",), ("1 + 1",), ("2 + 2",), ("1 / 0",)]
    finished = dict(run_locally(eval, tasks, workers=2))
    assert [finished[index] for index in (0, 2, 3)] == [42, 2, 4]
    assert all(isinstance(finished[index], Exception) for index in (1, 4))


@pytest.mark.skipif(sys.platform == "win32", reason="the marker's path is quoted for POSIX")
def test_a_dead_cluster_workers_cell_goes_to_another(cluster, tmp_path):
    marker = os.fspath(tmp_path / "died")
    die_once = f"import os\nif not os.path.exists({marker!r}):\n os.mkdir({marker!r}); os._exit(1)"
    finished = dict(run_on_cluster(exec, [(die_once, {}), ("pass", {})], cluster.scheduler_address))
    assert finished == {0: None, 1: None}
    assert os.path.exists(marker)


def test_totals_count_failed_runs():
    base = {"policy": "ppo", "training_seed": 0, "run": "r", "training_seconds": 9, "stable": True}
    base |= {"optimum_lower": 1, "optimum_upper": 1.001, "difference_half_width": 0.1}
    base |= {"rule_difference_half_width": 0.1}
    rows = [
        base | {"gap": 0.01, "difference": 0.05, "rule_difference": -0.05},
        base | {"gap": 0.03, "difference": 0.2, "rule_difference": 0.2},
        base | {"gap": None, "difference": None, "rule_difference": None, "stable": False},
    ]
    assert list(map(is_no_worse, rows)) == [True, False, False]
    assert totals_grid(rows).rows == [
        ["ppo, seed 0", "3.0% of 3", "∞ of 3", "1 of 3", "0 of 3", "1", "9 s"]
    ]
