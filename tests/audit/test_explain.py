from fractions import Fraction

import pytest

from ledger import Ledger, LedgerError
from ledger.audit.explain import explain
from ledger.store.log import Log
from tests.support import case, command, feed, values_of, write_messages


def walk(node):
    yield node
    for child in (*node.get("parts", ()), *node.get("inputs", ())):
        yield from walk(child)


@pytest.mark.parametrize(
    "name", ["pool", "installments", "trading", "administered-price", "claims", "whole-market"]
)
def test_every_line_is_explained_by_parts_that_add_up_to_it(sqlite, name):
    messages, expected = case(name)
    period = max(
        expected,
        key=lambda period: len({(x["kind"], x["for_period"]) for x in expected[period]["lines"]}),
    )
    with Log.open(sqlite, create=True) as log:
        feed(log, *messages)
    with Ledger(sqlite) as ledger:
        for participant in {
            line["kind"]: line["participant"] for line in expected[period]["lines"]
        }.values():
            trees = [
                each["tree"] for each in ledger.explain(period, participant, days=None)["lines"]
            ]
            mine = [
                line["amount"]
                for line in expected[period]["lines"]
                if line["participant"] == participant
            ]
            assert sorted(tree["amount"] for tree in trees) == sorted(mine)
            for tree in trees:
                assert any("clause" in node for node in walk(tree))
                for node in (node for node in walk(tree) if "parts" in node):
                    parts = [
                        Fraction(part.get("amount") or part["exact"]) for part in node["parts"]
                    ]
                    assert sum(parts) == Fraction(node.get("exact") or node["amount"])


def test_an_explanation_reaches_the_file_and_line_of_each_source(sqlite, tmp_path):
    messages = case("trading")[0]
    command("import", write_messages(tmp_path / "march.jsonl", messages), "--db", sqlite)
    with Ledger(sqlite) as ledger:
        (line,) = ledger.explain("2025-03", "DU-A", kind="line_rental")["lines"]
    named = {
        (s["id"], s["origin"].rpartition("/")[2])
        for node in walk(line["tree"])
        for s in node.get("sources", ())
    }
    number, contract = next(
        (n, m) for n, m in enumerate(messages, 1) if m["type"] == "wesm.contracts.declared"
    )
    assert (contract["id"], f"march.jsonl line {number}") in named
    assert "300.000000 × -50.000000" in [node.get("formula") for node in walk(line["tree"])]


def test_a_long_line_opens_only_the_days_that_are_asked_for(demo):
    shut = command("explain", "2026-06", "DU-01", "--kind", "energy", "--db", demo)
    opened = command(
        "explain", "2026-06", "DU-01", "--kind", "energy", "--day", "2026-06-04", "--db", demo
    )
    assert "--day 2026-05-26" in shut.stderr and "2026-06-04T12:00" not in shut.stdout
    assert "2026-06-04T12:00" in opened.stdout and "2026-06-05T12:00" not in opened.stdout


def test_asking_for_a_line_that_is_not_there_lists_those_that_are(loaded):
    with pytest.raises(LedgerError) as refused:
        loaded("pool").explain("2025-01", "DU-A", kind="energy")
    assert values_of(refused, "no_such_line")["kinds"] == ["interest", "rebate"]


def test_a_supplier_is_pointed_to_its_members_and_a_stray_day_to_its_period(demo):
    with Ledger(demo) as ledger:
        with pytest.raises(LedgerError) as refused:
            ledger.explain("2026-05", "DWS-01")
        assert values_of(refused, "no_such_line")["members"] == ["DU-03", "DU-06"]
        with pytest.raises(LedgerError) as refused:
            ledger.explain("2026-05", "DU-01", days=["2026-05-26"])
        assert values_of(refused, "day_outside_period")["periods"][0] == "2026-01"


@pytest.mark.parametrize(
    ("name", "period", "participant", "private"),
    [
        ("administered-price", "2025-03", "DU-V", ", reading "),
        ("claims", "2025-06", "DU-A", "(6000.000000 − "),
    ],
)
def test_only_an_auditor_sees_the_meters_and_costs_of_others(
    sqlite, name, period, participant, private
):
    with Log.open(sqlite, create=True) as log:
        feed(log, *case(name)[0])
        shown = [
            private in str(explain(log, period, participant, for_auditor=who))
            for who in (True, False)
        ]
    assert shown == [True, False]


@pytest.mark.parametrize(
    ("name", "period", "participant", "kind"),
    [
        ("administered-price", "2025-03", "DU-V", "flows.recorded"),
        ("claims", "2025-06", "GEN", "contracts.declared"),
    ],
)
def test_flows_and_contracts_behind_a_line_are_cited(loaded, name, period, participant, kind):
    trees = [line["tree"] for line in loaded(name).explain(period, participant)["lines"]]
    cited = {
        source["id"] for tree in trees for node in walk(tree) for source in node.get("sources", ())
    }
    assert cited & {each["id"] for each in case(name)[0] if each["type"] == f"wesm.{kind}"}
