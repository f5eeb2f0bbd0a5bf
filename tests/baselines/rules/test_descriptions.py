import json

import pytest

import polling_env as pe
from baselines import NonExhaustiveThreshold, VisitTable, make_policy
from baselines.registry import LABELS, SUMMARIES

PAIR = pe.PollingSystem([0.2, 0.2], [1, 5], [1, 1], 1, queue_names=["cheap", "dear"])


def test_every_policy_has_a_short_label_of_its_own():
    assert list(LABELS) == list(SUMMARIES)
    assert len(set(LABELS.values())) == len(LABELS)
    assert all(2 <= len(label.split()) <= 5 for label in LABELS.values())


@pytest.mark.parametrize(
    ("name", "first"), [("sqrt-index", "leave"), ("look-ahead", "leave"), ("max-weight", "margin")]
)
def test_an_index_rule_keeps_its_numbers_out_of_its_description(name, first):
    rule = make_policy(f"{name}=0.25", PAIR)
    assert not any(character.isdigit() for character in rule.describe())
    assert json.loads(json.dumps(rule.parameter_values()))[first] == 0.25


def test_a_table_reports_its_sequence_with_its_parameters():
    rule = VisitTable(PAIR, [1, 0], skip=0)
    assert rule.describe() == "Empty the queues in this sequence: dear → cheap"
    assert rule.parameter_values() == {"sequence": [1, 0], "skip": 0, "patience": 0}


def test_thresholds_are_told_by_the_queues_names():
    assert NonExhaustiveThreshold(PAIR, (2, -1, 3)).describe() == (
        "Leave an empty queue for cheap once it holds 3, and for dear at once; "
        "break off work at cheap for dear once it holds 4"
    )
    never = NonExhaustiveThreshold(PAIR, (2, -1, 10**30))
    assert never.parameter_values() == {"y0": 2, "y1": -1, "y2": None}
