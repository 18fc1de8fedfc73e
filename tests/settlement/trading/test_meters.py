"""Meters, and rows of 15, 30 and 60 minutes."""

import json
from datetime import date

import pytest

from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import surplus_from_intervals
from tests.support import codes, values_of

DAY = "2025-03-03"
FIVES = [f"{10 + n // 12}:{n % 12 * 5:02}" for n in range(1, 13)]  # 10:05 to 11:00


def at(time, day=DAY):
    return f"{day}T{time}:00+08:00"


def serve(story, since="10:00", until="11:00", **owners):
    for resource, owner in owners.items():
        period = {"from": at(since), "until": at(until)}
        story.send(
            "resource.registered", resource=resource, participant=owner, region="LUZON", **period
        )


def price(story, *resources, day=DAY, of=lambda n: 1000):
    rows = [
        {"resource": r, "interval_end": at(t, day), "price": of(n)}
        for r in resources
        for n, t in enumerate(FIVES)
    ]
    story.send("prices.published", rows=rows)


def data(story, meter, time="11:00", minutes=60, revision=0, day=DAY, **channels):
    row = {"meter": meter, "interval_end": at(time, day), "minutes": minutes, **channels}
    return story.send("meter_data.recorded", rows=[row], revision=revision)


def read(story, mwh, time="11:00", minutes=None, revision=0):
    row = {"resource": "a", "interval_end": at(time), "minutes": minutes, "mwh": mwh}
    return story.send("readings.recorded", rows=[row], revision=revision)


def held(story, code, **more):
    """Request a final run that must be held, and return the values of the reason with this code."""
    return values_of(story.held("2025-03", **more), code)


def occurrences(values):
    return values["names"], values["intervals"]


@pytest.fixture
def hour(story):
    """A's resource is in service for one hour, at 1,000 a MWh, and has the meter M."""
    serve(story.open("2025-03"), a="A")
    price(story, "a")
    story.send("meter.registered", meter="M", resource="a")
    return story


def test_a_reading_is_the_sum_of_its_meters_nets_each_the_way_it_is_registered(hour):
    hour.send("meter.registered", meter="N", resource="a", delivered="injection")
    data(hour, "M", delivered_kwh="5000", received_kwh="200")
    data(hour, "N", delivered_kwh="30", estimated=True)
    assert hour.final("2025-03") == {"A energy": "-4770.00"}
    assert hour.statement("2025-03")["notes"] == ["0.030000 MWh was estimated, by the meters of a"]


def test_a_net_is_rounded_once_and_its_odd_millionths_go_to_the_earliest(hour):
    data(hour, "M", "10:15", 15, delivered_kwh="0.0049", received_kwh="0.0004")
    rows = hour.view("intervals", "2025-03")
    assert [row["withdrawal_mwh"] for row in rows] == ["0.000002", "0.000002", "0.000001"]


def test_an_unregistered_meter_holds_the_run_by_name_until_it_is_registered(hour):
    data(hour, "M", delivered_kwh="1000")
    data(hour, "STRAY", delivered_kwh="500")
    assert occurrences(held(hour, "unregistered_meter", allow_gaps=True)) == (["STRAY"], 12)
    hour.send("meter.registered", meter="STRAY", resource="a")
    assert hour.lines("2025-03") == {"A energy": "-1500.00"}


def test_a_meters_unregistered_resource_holds_the_run_by_name(hour):
    hour.send("meter.registered", meter="N", resource="nowhere")
    data(hour, "N", delivered_kwh="500")
    assert held(hour, "unregistered_resource", allow_gaps=True)["names"] == ["nowhere"]


def test_a_meter_that_is_replaced_within_the_hour_leaves_no_gap_but_may_not_go_on_measuring(hour):
    hour.send("meter.registered", meter="M", resource="a", until=at("10:30"), revision=1)
    hour.send("meter.registered", meter="N", resource="a", **{"from": at("10:30")})
    data(hour, "M", "10:30", 30, delivered_kwh="600")
    data(hour, "N", "11:00", 30, delivered_kwh="60")
    data(hour, "M", "11:00", 30, delivered_kwh="6")
    assert occurrences(held(hour, "unregistered_meter")) == (["M"], 6)
    data(hour, "M", "11:00", 30, revision=1, delivered_kwh="0")
    assert hour.lines("2025-03") == {"A energy": "-660.00"}


def test_one_missing_meter_is_a_gap_and_the_resources_own_reading_outranks_them_all(hour):
    hour.send("meter.registered", meter="N", resource="a")
    data(hour, "M", delivered_kwh="1200")
    data(hour, "N", "10:30", 30, delivered_kwh="60")
    assert held(hour, "missing_meter_data") == {
        "names": ["N"],
        "intervals": 6,
        "first_interval": at("10:35"),
    }
    read(hour, "-5", minutes=30)
    assert hour.lines("2025-03") == {"A energy": "-5660.00"}


def test_correcting_a_registration_corrects_the_readings(hour):
    data(hour, "M", delivered_kwh="1000")
    hour.final("2025-03")
    hour.send("meter.registered", meter="M", resource="a", delivered="injection", revision=1)
    hour.adjust("2025-03")
    assert hour.final("2025-04", allow_gaps=True)["A energy 2025-03"] == "2000.00"


def test_a_reading_sent_again_as_hourly_is_counted_once(hour):
    read(hour, "-24")
    assert held(hour, "missing_reading")["minutes"] == 60
    read(hour, "-24", minutes=60, revision=1)
    assert hour.lines("2025-03") == {"A energy": "-24000.00"}


def test_rows_of_different_lengths_conflict_only_where_their_parts_disagree(hour):
    data(hour, "M", delivered_kwh="1200")
    data(hour, "M", "10:15", 15, delivered_kwh="300")
    data(hour, "M", "10:30", 15, delivered_kwh="600")
    conflict = held(hour, "conflicting_rows")
    assert (conflict["kind"], conflict["key"], conflict["revision"]) == ("meter_data", "M", 0)
    assert (conflict["interval_end"], conflict["count"]) == (at("10:20"), 3)
    data(hour, "M", "10:30", 15, revision=1, delivered_kwh="600")
    assert hour.lines("2025-03") == {"A energy": "-1500.00"}


def test_in_an_hourly_market_shorter_rows_add_up_and_part_of_an_hour_is_a_gap(story):
    serve(story.open("2025-03"), a="A")
    story.send("settings.changed", from_period="2025-03", interval_minutes=60)
    price(story, "a", of=lambda n: 100 * (n + 1))
    read(story, "-1", "10:30", 30)
    assert occurrences(held(story, "partial_hour")) == (["a"], 1)
    read(story, "-2", "10:45")
    read(story, "-4", "11:00", 15, revision=1)
    assert "rows_off_the_hour" in codes(story.held("2025-03", "preliminary"))
    read(story, "-2", "10:45", 15, revision=1)
    assert story.lines("2025-03") == {"A energy": "-8400.00"}


def test_an_administered_price_is_weighted_by_past_weeks_meters_and_waits_for_a_conflict_in_them(
    hour,
):
    for day, kwh, each in (("2025-02-24", "1200", 1000), ("2025-02-17", "3600", 2000)):
        price(hour, "a", day=day, of=lambda n, each=each: each)
        data(hour, "M", day=day, received_kwh=kwh)
    conflicting = data(hour, "M", day="2025-02-17", received_kwh="12")
    data(hour, "M", received_kwh="2000")
    hour.send(
        "intervention.declared",
        regions=["LUZON"],
        first_interval=at("10:05"),
        last_interval=at("11:00"),
    )
    conflict = held(hour, "conflicting_rows")
    assert (conflict["key"], conflict["interval_end"]) == ("M", at("10:05", "2025-02-17"))
    hour.retract(conflicting)
    assert hour.lines("2025-03") == {"A energy": "3500.00"}


def test_an_explanation_goes_down_to_the_meters_row(hour):
    sent = data(hour, "M", delivered_kwh="1200", received_kwh="120", estimated=True)
    hour.final("2025-03")

    def nodes(node):
        yield node
        for child in [*node.get("parts", ()), *node.get("inputs", ())]:
            yield from nodes(child)

    explained = json.loads(hour.explained("2025-03", "A"))
    rows = [
        node
        for line in explained["lines"]
        for node in nodes(line["tree"])
        if "meter M" in node["label"]
    ]
    assert (
        rows[0]["label"] == f"-0.090000 MWh from meter M's row for the 60 minutes to {at('11:00')}"
    )
    assert rows[0]["formula"].startswith(
        "(120.000000 kWh received − 1200.000000 kWh delivered) / 1000, spread"
    )
    assert (rows[0]["sources"][0]["id"], rows[0]["assumption"]) == (sent, "the row is an estimate")


def test_the_surplus_has_what_each_injected_beside_what_it_withdrew(hour):
    read(hour, "3", "10:30", 30)
    read(hour, "-1", "11:00", 30)
    surplus = surplus_from_intervals(Market(Facts(hour.log)), "2025-03", allow_gaps=False)
    assert (str(surplus.injection["A"]), str(surplus.withdrawal["A"])) == ("3.000000", "1.000000")


def test_a_hold_shows_how_a_meter_differs_from_one_that_looks_the_same(hour):
    data(hour, "M ", delivered_kwh="1")
    (reason,) = (reason for reason in hour.held("2025-03") if reason.code == "unregistered_meter")
    assert '"M "' in str(reason) and '"M"' in str(reason)


def test_a_day_gives_the_lengths_and_the_messages_behind_its_readings(hour):
    data(hour, "M", delivered_kwh="1200")
    read(hour, "-1", "10:15", 15)
    market = Market(Facts(hour.log))
    (day,) = market.map_days("2025-03", False, lambda day: day, [date.fromisoformat(DAY)])
    assert day.readings.minutes[120:132, 0].tolist() == [15] * 3 + [60] * 9
    own, meter = (day.readings.receipts(0, [slot]) for slot in (120, 131))
    assert day.readings.receipts(0) == [*meter, *own] and own[0] == meter[0] + 1


def test_a_claim_is_calculated_from_meters_less_an_hourly_contract_to_a_participant(hour):
    serve(hour, g="GEN")
    price(hour, "g")
    hour.send("meter.registered", meter="G", resource="g")
    data(hour, "G", received_kwh="12000")
    data(hour, "M", delivered_kwh="12000")
    sale = {
        "seller": "g",
        "buyer_participant": "A",
        "interval_end": at("11:00"),
        "minutes": 60,
        "mwh": "2.4",
    }
    hour.send("contracts.declared", rows=[sale])
    hour.rows("dispatch.recorded", f"{DAY}T10:05", g={"conditions": ["must_run"]})
    hour.final("2025-03")
    terms = {"claimant": "GEN", "category": "must_run", "period": "2025-03", "resources": ["g"]}
    hour.send("claim.filed", claim="C", date="2025-04-14", **terms)
    hour.send("claim.documented", claim="C", date="2025-04-14")
    hour.send("claim.decided", claim="C", date="2025-04-15", approved=True, cost_per_mwh="3000")
    hour.final("2025-04", allow_gaps=True)
    # (1 − 0.2) MWh × (3,000 − 1,000), in four installments
    assert hour.final("2025-05", allow_gaps=True) == {
        "A installment C": "-400.00",
        "GEN compensation C": "400.00",
    }
