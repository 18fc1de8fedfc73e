"""Inputs that version 0.1.0 billed wrongly. Late interest is 9 % a year throughout."""

import json
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from ledger.settlement.books.books import Books
from tests.support import feed

FAULTS = Path(__file__).parent / "faults"


def load(story, name):
    messages = map(json.loads, (FAULTS / f"{name}.jsonl").read_text("utf-8").splitlines())
    assert feed(story.log, *messages)[0] == []


def billed(story, kind):
    totals = Counter()
    for period in Books(story.log).periods:
        for line in story.statement(period)["lines"]:
            totals[line["participant"]] += Decimal(line["amount"]) * (line["kind"] == kind)
    return {participant: str(total) for participant, total in totals.items() if total}


@pytest.mark.parametrize(
    ("name", "kind", "right"),
    [
        ("release-rate-came-late", "late_interest", {"A": "2000.00"}),
        ("release-retracted", "late_interest", {"A": "2000.00"}),
        ("prior-surplus-raised", "late_interest", {"A": "29727.75"}),
        ("late-interest-wait-forgotten", "late_interest", {"B": "2500.00"}),
        ("lump-same-import", "end_user_interest", {"U": "7500.00"}),
    ],
)
def test_the_right_interest_is_billed(story, name, kind, right):
    load(story, name)
    assert billed(story, kind) == right


def test_a_final_run_dated_2062_costs_nothing_once_its_date_is_corrected(story):
    load(story, "final-wrong-year")
    story.final("2026-01", "2062-02-05")
    story.final("2026-02", "2026-03-05")
    assert billed(story, "late_interest") == {"A": "3282250.00"}
    story.request("2026-01", on="2026-02-05", revision=1)
    story.close("2026-03", lrcc={})
    assert billed(story, "late_interest") == {}


def test_a_restatement_moves_a_bill_from_the_wrong_direct_member(story):
    load(story, "wrong-direct-member")
    assert [(each["period"], each["run"]) for each in story.status()["outdated"]] == [
        ("2026-01", "restatement")
    ]
    story.restate("2026-01")
    story.close("2026-03", lrcc={})
    assert billed(story, "member_transfer") == {"M1": "500000.00", "M2": "-500000.00"}
