import csv
import io
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import polling_env as pe
from baselines import Gated, Heuristic
from polling_env import plots
from polling_env.plots.decisions import decision_grid

NAMES = ["<b>x", "=1+1", "[red]", "$x^$"]
AWKWARD = pe.PollingSystem([0.1] * 4, [4, 3, 2, 1], [1] * 4, 0.5, queue_names=NAMES, name="$y_$")


def as_svg(figure):
    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text, format="svg")
    return text.getvalue()


def test_the_heuristics_map_by_hand():
    """On paper-13, φ = 4(x + 0.2) / (x + 1.8) passes 2.8 from x = 4 on."""
    grid = decision_grid(
        pe.load_system("paper-13"),
        Heuristic("paper-13").stationary_view(),
        np.zeros(2, int),
        1,
        (0, 1),
        5,
    )
    assert grid.tolist() == [[0, 2, 2, 2, 2, 2]] + [[1, 1, 1, 1, 2, 2]] * 5


def test_a_rule_with_memory_has_no_map():
    with pytest.raises(pe.InputError, match="no decision map"):
        plots.plot_decisions("paper-13", {"gated": Gated("paper-13")})


def test_names_stay_text_in_every_picture():
    rule = Heuristic(AWKWARD)
    run = Path(__file__).parent.parent / "data/format-1/run"
    for figure in (
        plots.plot_decisions(AWKWARD, {"h": rule}, axes=(0, 3), lengths=[0, 2, 0, 0], max_length=3),
        plots.plot_timeline(pe.trace(AWKWARD, rule)),
        plots.plot_gaps(
            {
                "$x^$": pe.evaluate(AWKWARD, rule, jobs=2000),
                "idle": pe.evaluate(AWKWARD, lambda _: 0),
            }
        ),
        plots.plot_learning_curves({"$x^$": run}, pe.known_optimum("paper-13")),
    ):
        assert "$x^$<" in as_svg(figure)


def test_a_trace_as_csv(tmp_path):
    trace = pe.trace(AWKWARD, Heuristic(AWKWARD), horizon=200)
    trace.to_csv(tmp_path / "events.csv")
    header, *rows = csv.reader((tmp_path / "events.csv").read_text().splitlines())
    assert header[4:] == [f"length of {name}" for name in NAMES]
    assert {row[2] for row in rows} == {"<b>x", "'=1+1", "[red]", "$x^$"}
    times, kinds = [float(row[0]) for row in rows], [row[1] for row in rows]
    assert times == sorted(times)
    assert kinds.count("arrival") - kinds.count("departure") == sum(map(int, rows[-1][4:]))
