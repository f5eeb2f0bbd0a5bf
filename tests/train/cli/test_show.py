import shutil
from pathlib import Path

import pytest

from polling_env import load_system

PAINT = Path(__file__).parents[3] / "examples/paint-line"
TABLES = "demand.csv --changeovers cleaning.csv"
OPTIONS = "--hours-per day=8 --time-unit h"


@pytest.fixture(autouse=True)
def _tables(tmp_path):
    shutil.copytree(PAINT, tmp_path, dirs_exist_ok=True)


def test_show_says_what_was_read_and_saves_it(cli):
    assert "--hours-per day=8" in cli(f"show {TABLES}", status=2)
    lines = [" ".join(s.split()) for s in cli(f"show {TABLES} {OPTIONS} --out a.toml").split("\n")]
    assert next(line for line in lines if line.startswith("demand: ")) == (
        "demand: 4 queues in 3 families; load 0.8; set-ups take 0.08333 to 0.5 h; "
        "2 forbidden changeovers; times in hours, costs per hour"
    )
    assert {"white light 1.2 0.25 4 0.3 37.5% 50", "dark x 0.35 -"} <= set(lines)
    saved = load_system("a.toml")
    assert saved == load_system("demand.csv", "cleaning.csv", hours_per={"day": 8}, time_unit="h")
    assert "exists" in cli("show paper-1 --out a.toml", status=2)
    record = cli("show a.toml --json")
    assert (record["time_unit"], record["mean_setup_matrix"][3]) == ("h", [None, None, 0.35, 0])


def test_no_setups_is_said(cli):
    assert "NO set-ups" in cli("show products.csv")


@pytest.mark.parametrize(
    "command", ["show", "benchmark", "solve", "train", "plot", "sweep --out s"]
)
def test_every_command_takes_the_reading_options(cli, command):
    said = cli(f"{command} {TABLES} {OPTIONS} --where machine=M3", status=2)
    assert "no table has such a column" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--column setup", "takes NAME=VALUE"),
        ("--unit a=h --unit a=min", "gives 'a' twice"),
        ("--hours-per day=long", "must be a number"),
    ],
)
def test_malformed_options(cli, options, message):
    assert message in cli(f"show products.csv {options}", status=2)
