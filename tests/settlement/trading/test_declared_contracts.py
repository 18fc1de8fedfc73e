"""Contracts by the hour, to a participant, and at a reference node."""

from datetime import date

import pytest

from ledger.messages.rows import CONTRACTS
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.row_resolution import changed_rows
from ledger.settlement.trading.market import Market
from tests.support import values_of

AT, DAY = "2025-03-03T10:05", date(2025, 3, 3)
END = f"{AT}:00+08:00"


def declare(story, mwh="10", revision=0, end=END, **terms):
    row = {"seller": "g", "interval_end": end, "mwh": mwh, **terms}
    return story.send("contracts.declared", rows=[row], revision=revision)


def settled(story, *kinds):
    lines = story.final("2025-03", allow_gaps=True)
    return {name: amount for name, amount in lines.items() if name.split()[1] in kinds}


def the_day(story):
    return Market(Facts(story.log)).map_days("2025-03", True, lambda day: day, [DAY])[0]


@pytest.fixture
def market(story):
    """A has the resources a and a2. HUB is a node with a price and no registration."""
    story.open("2025-03").plant().send(
        "resource.registered", resource="a2", participant="A", region="LUZON"
    )
    prices = {"g": 1000, "HUB": 1300, "a": 2000, "a2": 3000}
    story.rows("prices.published", AT, **{node: {"price": price} for node, price in prices.items()})
    return story


@pytest.mark.parametrize(
    ("a", "a2", "millionths"),
    [
        ("-1", "-2", [3333334, 6666667]),
        ("-1", "-1", [5000001, 5000000]),
        ("4", "-1", [0, 10000001]),
        ("0", "1", [10000001, 0]),
    ],
)
def test_a_participants_contract_is_shared_by_withdrawal_or_else_goes_to_its_first_resource(
    market, a, a2, millionths
):
    market.rows("readings.recorded", AT, a={"mwh": a}, a2={"mwh": a2})
    declare(market, "10.000001", buyer_participant="A")
    day = the_day(market)
    assert [day.contracts.bought[120, day.registry.column[r]] for r in ("a", "a2")] == millionths
    assert day.contracts.sold[120, day.registry.column["g"]] == 10000001
    assert day.contracts.by_pair() == {("g", "A"): 10000001}


def test_a_reference_node_divides_the_line_rental(market):
    declare(market, buyer="a", reference="HUB")
    assert settled(market, "line_rental") == {
        "GEN line_rental": "-3000.00",
        "A line_rental": "-7000.00",
    }


def test_the_only_direct_member_pays_all_and_then_the_reference_needs_no_price(market):
    market.send(
        "participant.registered", participant="A", role="du", direct_member="DWS", revision=1
    )
    declare(market, buyer="a", reference="ELSEWHERE")
    assert settled(market, "line_rental") == {"GEN line_rental": "-10000.00"}


@pytest.mark.parametrize(("reference", "bearer"), [("a", "GEN"), ("g", "A"), ("HUB", "A")])
def test_a_price_differential_falls_on_the_seller_only_if_the_reference_is_the_buyers_node(
    market, reference, bearer
):
    intervals = {"first_interval": END, "last_interval": END}
    market.send("intervention.declared", resources=["g"], **intervals)
    market.send("administered_price.supplied", resource="g", price="1500", **intervals)
    declare(market, buyer="a", reference=reference)
    assert settled(market, "price_differential", "line_rental") == {
        f"{bearer} price_differential": "-5000.00"
    }


@pytest.mark.parametrize(
    ("terms", "code", "name"),
    [
        (
            {"buyer": "a", "reference": "ELSEWHERE"},
            "missing_reference_price",
            "ELSEWHERE",
        ),
        ({"buyer_participant": "DWS"}, "buyer_without_resource", "DWS"),
        ({"buyer_participant": "a"}, "buyer_without_resource", "a"),
    ],
)
def test_a_contract_that_cannot_be_placed_or_priced_holds_the_run(market, terms, code, name):
    declare(market, **terms)
    reason = values_of(market.held("2025-03", allow_gaps=True), code)
    assert (reason["names"], reason["intervals"]) == ([name], 1)


def test_another_reference_node_is_the_same_contract(market):
    declare(market, buyer="a", reference="HUB")
    declare(market, buyer="a", reference="g")
    conflict = values_of(market.held("2025-03", allow_gaps=True), "conflicting_rows")
    assert (conflict["kind"], conflict["key"]) == ("contracts", "g to a")
    day = the_day(market)
    assert (
        day.contracts.find_conflicts(day.registry.column["a"], side="buyer")
        == day.contracts.find_conflicts(day.registry.column["g"])
        != []
    )
    declare(market, revision=1, buyer="a", payer="seller")
    assert market.lines("2025-03")["GEN line_rental"] == "-10000.00"
    assert "A line_rental" not in market.lines("2025-03")


def test_a_contract_sent_again_as_hourly_is_counted_once(market):
    declare(market, "12", end="2025-03-03T11:00:00+08:00", buyer="a")
    before = Facts(market.log)
    declare(market, "12", 1, "2025-03-03T11:00:00+08:00", buyer="a", minutes=60)
    day = the_day(market)
    seller = day.registry.column["g"]
    assert day.contracts.sold[119:133, seller].tolist() == [0, *[10**6] * 12, 0]
    assert changed_rows(before, day.facts, CONTRACTS, DAY).tolist() == day.contracts.receipts(
        seller
    )
