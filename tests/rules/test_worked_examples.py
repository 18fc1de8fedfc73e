"""The ledger gives the figures of the worked examples in docs/rules, which come from the clauses.

Each test is named after its page. The examples' generators G and H are the participants GEN and
GEN2 here, and each resource has its participant's name.
"""

import json
from datetime import date, timedelta

import pytest

from ledger.rules.allocation import tax
from ledger.rules.compensation import at_trading_node, eligible_quantity
from ledger.rules.money import Money, Quantity
from ledger.rules.settings import Settings
from ledger.settlement.allocation import outbox
from tests.settlement.allocation.market import pairs
from tests.settlement.trading import metering

AT = "2025-03-20T14:00"
END = f"{AT}:00+08:00"


def register(story, *names, region="LUZON"):
    for name in names:
        story.send("resource.registered", resource=name, participant=name, region=region)


def declare_contract(story, seller, mwh, at=AT, **terms):
    row = {"seller": seller, "interval_end": f"{at}:00+08:00", "mwh": mwh, **terms}
    story.send("contracts.declared", rows=[row])


def settle(story, period="2025-03"):
    return story.final(period, allow_gaps=True)


def of_kind(lines, kind):
    return {name: amount for name, amount in lines.items() if name.split()[1] == kind}


@pytest.fixture
def market(story):
    """The interval of trading.md without its contract, and the pool of surplus.md."""
    past = {"2024-12": "10000.00", "2025-01": "20000.00", "2025-02": "30000.00"}
    register(story.open("2025-03", "1500.00", retain=True, past_surplus=past), "GEN", "A", "B")
    story.rows(
        "prices.published",
        AT,
        GEN={"price": "2000"},
        A={"price": "2300", "loss": "200", "congestion": "100", "ex_ante": "2250"},
        B={"price": "2100", "loss": "100"},
        NODE={"price": "2100"},
    )
    story.rows("readings.recorded", AT, GEN={"mwh": "102"}, A={"mwh": "-60"}, B={"mwh": "-40"})
    return story


@pytest.fixture
def march(market):
    declare_contract(market, "GEN", "40", buyer="A")
    settle(market)
    return market


def test_trading_and_surplus_lines(march):
    assert march.lines("2025-03") == {
        "GEN energy": "124000.00",
        "A energy": "-48000.00",
        "A line_rental": "-10000.00",
        "B energy": "-84000.00",
        "A rebate": "14000.00",
        "B rebate": "3500.00",
        "A interest": "8.40",
        "B interest": "2.10",
    }
    (surplus,) = march.published("surplus.computed")
    assert (surplus["amount"], surplus["lrcc"]) == ("18000.00", {"A": "16000.00", "B": "4000.00"})
    assert march.pool("2025-03", "target", "closing") == ["2000.00", "2000.00"]


def test_trading_line_rental_at_a_reference_node(market):
    declare_contract(market, "GEN", "40", buyer="A", reference="NODE")
    rental = of_kind(settle(market), "line_rental")
    assert rental == {"GEN line_rental": "-4000.00", "A line_rental": "-6000.00"}


def test_trading_contract_that_names_a_participant(market):
    market.send("resource.registered", resource="A2", participant="A", region="LUZON")
    market.trade(AT, "3000", A2="-20")
    declare_contract(market, "GEN", "40", buyer_participant="A")
    # 30 MWh pay a rental of 250, and 10 MWh pay 1,000.
    assert settle(market)["A line_rental"] == "-17500.00"


def test_trading_meter_row_is_multiplied_and_spread(story):
    metering.serve(story.open("2025-03"), "a", "A")
    metering.register(story, "M", multiplier="10")
    metering.data(story, "M", "1050", time="10:15", minutes=15, received_kwh="50")
    # At this price, the first interval's odd millionth of a MWh is worth one peso.
    story.rows("prices.published", "2025-03-03T10:05", revision=1, a={"price": "1000000"})
    assert settle(story) == {"A energy": "-3340000.67"}  # 3,333,334 + 2 × 3,333.333


@pytest.mark.parametrize(
    ("deficit", "closing", "distributed"),
    [("carry", "-3000.00", "0.00"), ("charge", "0.00", "-3000.00")],
)
def test_surplus_deficit(march, deficit, closing, distributed):
    march.send("settings.changed", from_period="2025-04", deficit=deficit)
    march.close("2025-04", "-5000.00")
    assert march.pool("2025-04", "closing", "distributed") == [closing, distributed]


@pytest.mark.parametrize(
    ("correct", "rebate_of_a", "rebate_of_b", "corrections"),
    [("adjust", "-138.61", "138.61", "4200.00"), ("restate", "3188.12", "1011.88", "0.00")],
)
def test_surplus_correction(march, correct, rebate_of_a, rebate_of_b, corrections):
    march.rows("readings.recorded", AT, revision=1, B={"mwh": "-42"})
    getattr(march, correct)("2025-03")
    lines = march.close("2025-04")
    assert {name: amount for name, amount in lines.items() if name.endswith("2025-03")} == {
        "B energy 2025-03": "-4200.00",
        "A rebate 2025-03": rebate_of_a,
        "B rebate 2025-03": rebate_of_b,
        "A interest 2025-03": "-0.08",
        "B interest 2025-03": "0.08",
    }
    assert march.pool("2025-04", "corrections") == [corrections]


def weeks_back(weeks):
    return f"{date(2025, 3, 20) - timedelta(weeks=weeks)}T14:00"


def intervene_in_luzon(story):
    story.send(
        "intervention.declared",
        first_interval=END,
        last_interval=END,
        regions=["LUZON"],
        reference_nodes={"VISAYAS": "C"},
    )


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([10, 20, 0, 10, 5], ("3000.000000", "weighted")),
        ([0, 0, 0, 0, 5], ("2500.000000", "last_generation")),
        ([0, 0, 0, 0, 0], ("4500.000000", "simple_average")),
    ],
)
def test_administered_price(story, readings, expected):
    register(story.open("2025-03"), "GEN")
    for index, price in enumerate([2000, 3000, 9000, 4000, 2500]):
        story.trade(weeks_back(index + 1), price, GEN=readings[index])
    story.trade(AT, GEN="60")
    intervene_in_luzon(story)
    (row,) = story.view("administered-prices", "2025-03", "--resource", "GEN")
    assert (row["price"], row["step"]) == expected


@pytest.fixture
def luzon(story):
    """Luzon is administered. DWS stands for the load D, and V is a generator of the Visayas."""
    register(story.open("2025-03"), "GEN", "GEN2", "A", "B")
    story.send("participant.registered", participant="V", role="generator")
    register(story, "C", "DWS", "V", region="VISAYAS")
    story.trade(weeks_back(4), "3000", GEN="1")
    story.trade(weeks_back(4), "4000", GEN2="1")
    story.trade(AT, "5000", GEN="60", GEN2="40", A="-50", B="-30", C="-30", DWS="-10")
    story.trade(AT, "4800", V="0")
    intervene_in_luzon(story)
    return story


def export_to_visayas(story, mwh):
    row = {"from_region": "LUZON", "to_region": "VISAYAS", "interval_end": END, "mwh": mwh}
    story.send("flows.recorded", rows=[row])


EXPORTING = {
    "GEN energy": "180000.00",
    "GEN2 energy": "160000.00",
    "A energy": "-174250.00",
    "B energy": "-104550.00",
    "C energy": "-150000.00",
    "DWS energy": "-50000.00",
    "C export_adjustment": "21600.00",
    "DWS export_adjustment": "7200.00",
}


@pytest.mark.parametrize(
    ("contract", "changed_lines"),
    [
        (None, {}),
        (("GEN", "A"), {"GEN energy": "150000.00", "A energy": "-144250.00"}),
        (("V", "A"), {"V energy": "-48000.00", "A energy": "-126250.00"}),
        (
            ("GEN", "C"),
            {
                "GEN energy": "150000.00",
                "C energy": "-100000.00",
                "C price_differential": "-20000.00",
            },
        ),
    ],
)
def test_administered_export_and_contracts(luzon, contract, changed_lines):
    export_to_visayas(luzon, "18")
    if contract:
        seller, buyer = contract
        declare_contract(luzon, seller, "10", buyer=buyer)
    assert settle(luzon) == EXPORTING | changed_lines


def test_administered_import(luzon):
    export_to_visayas(luzon, "-10")
    luzon.rows("readings.recorded", AT, revision=1, A={"mwh": "-74"})
    lines = settle(luzon)
    assert (lines["A energy"], lines["B energy"]) == ("-277500.00", "-112500.00")


def file_claim(story, category, filed):
    terms = {"claimant": "GEN", "period": "2025-03", "resources": ["GEN"]}
    story.send(
        "claim.filed",
        claim="K",
        category=category,
        date=filed,
        statement_date="2025-04-10",
        **terms,
    )


def test_compensation_deadlines(story):
    register(story.open("2025-03"), "GEN")
    file_claim(story, "intervention", "2025-04-15")
    assert story.claim("K", on="2025-04-20")["deadline"] == "2025-06-14"
    story.send("claim.documented", claim="K", date="2025-05-14")
    assert story.claim("K", on="2025-05-20")["deadline"] == "2025-06-03"


@pytest.mark.parametrize(("filed", "state"), [("2025-05-05", "filed"), ("2025-05-06", "waived")])
def test_compensation_last_day_to_file(story, filed, state):
    register(story.open("2025-03"), "GEN")
    file_claim(story, "intervention", filed)
    assert story.claim("K", on=filed)["state"] == state


def test_compensation_schedule_at_the_trading_node():
    scheduled, node, point = map(Quantity.parse, ("10", "98", "100"))
    assert at_trading_node(scheduled, node, point) == Quantity.parse("9.8")


def test_compensation_amount_shares_installments_queue_and_collection(story):
    register(story.open("2025-05"), "GEN", "A", "B")
    register(story, "C", region="VISAYAS")
    dispatch = {"initial_loading": "100", "instruction": "140", "conditions": ["constrain_on"]}
    for minute, reading, asie, price in [
        ("05", "11", "0", "2000"),
        ("10", "11.5", "1", "2500"),
        ("15", "2", "0", "2000"),
    ]:
        at = f"2025-03-20T14:{minute}"
        story.trade(at, price, GEN=reading, A="-10", B="-5", C="-7")
        story.rows("dispatch.recorded", at, GEN={**dispatch, "asie": asie})
        declare_contract(story, "GEN", "3", at, buyer="A")
    file_claim(story, "constrain_on", "2025-04-15")
    story.send("claim.documented", claim="K", date="2025-04-15")
    costs = {"cost_per_mwh": "6000", "start_stop_cost": "7000.00"}
    story.send("claim.decided", claim="K", date="2025-04-22", approved=True, **costs)
    story.approve("L", "1000.00", {"B": "1"}, claimant="GEN2", date="2025-04-22")
    story.approve("M", "10.00", period="2025-04", date="2025-05-20")

    energy_mwh = {"A": "10000", "B": "2000"}
    assert of_kind(story.close("2025-05", energy_mwh=energy_mwh), "installment") == {
        "A installment K": "-40000.00",
        "B installment K": "-5000.00",
        "B installment L": "-1000.00",
    }
    story.send("payment.received", payment="P", participant="B", date="2025-06-20", amount="3000")
    collections = story.published("installment.collected")
    assert {event["claim"]: event["amount"] for event in collections} == {
        "K": "2500.00",
        "L": "500.00",
    }
    later = [story.close(period) for period in ("2025-06", "2025-07", "2025-08", "2025-09")]
    assert [of_kind(lines, "installment") for lines in later] == [
        *[{"B installment K": "-5000.00"}] * 3,
        {"A installment M": "-10.00"},
    ]


def test_passing_on_deferred_rebates(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.close("2025-01", "4000.00")
    story.send("distribution.released", period="2025-01", date="2025-03-17")
    assert story.close("2025-02") == {}
    assert story.close("2025-03") == {
        "A rebate 2025-01": "3000.00",
        "B rebate 2025-01": "1000.00",
        "A late_interest 2025-01": "15.00",
        "B late_interest 2025-01": "5.00",
    }


def test_passing_on_prior_surplus(story):
    terms = {"amount": "8000.00", "due": "2025-01-13", "lrcc": {"A": "300.00", "B": "100.00"}}
    story.open().send("prior_surplus.declared", period="2024-12", **terms)
    assert story.close("2025-01") == {
        "A prior_surplus 2024-12": "6000.00",
        "B prior_surplus 2024-12": "2000.00",
        "A late_interest 2024-12": "45.00",
        "B late_interest 2024-12": "15.00",
    }


def test_passing_on_lump_sum_of_a_supplier(story):
    lump_sum = {"participant": "DWS", "received": "2025-01-20", "amount": "4000.00"}
    story.open("2025-02").send("lump_sum.received", lrcc={"A": "300", "B": "100"}, **lump_sum)
    assert story.close("2025-02") == {
        "DWS pass_on 2025-01": "-4000.00",
        "A pass_on 2025-01": "3000.00",
        "B pass_on 2025-01": "1000.00",
    }
    story.send("pass_on.reported", date="2025-03-07", **lump_sum)
    assert story.close("2025-03") == {
        "DWS late_interest 2025-01": "-10.00",
        "A late_interest 2025-01": "7.50",
        "B late_interest 2025-01": "2.50",
    }


def test_passing_on_lump_sum_of_a_utility(story, tmp_path):
    consumption = tmp_path / "kwh.csv"
    consumption.write_text(
        "customer,period,kwh\nX,2024-10,100\nY,2024-10,300\nX,2024-11,450\nY,2024-11,150\n"
    )
    credits = tmp_path / "credits.csv"
    options = ["--amount", "10000.00", "--received", "2025-01-20", "--output", str(credits)]
    assert story.open("2025-03").view("redistribute", "A", str(consumption), *options) == [
        {"credit_period": "2025-02", "amount": "4000.00"},
        {"credit_period": "2025-03", "amount": "6000.00"},
    ]
    amounts = [row.split(",")[-1] for row in credits.read_text().splitlines()[1:]]
    assert amounts == ["1000.00", "3000.00", "4500.00", "1500.00"]
    report = {"participant": "A", "received": "2025-01-20", "amount": "10000.00"}
    story.send("pass_on.reported", date="2025-04-04", **report)
    assert story.close("2025-03") == {
        "A late_interest 2025-01": "-53.00",
        "A end_user_interest 2025-01": "53.00",
    }


def test_estimates_from_history(story):
    metering.serve(story.open("2025-03"), "a", "A")
    past_weeks = {"from": metering.at("10:00", 8), "until": metering.at("11:00", 1)}
    story.send("resource.registered", resource="a", participant="A", region="LUZON", **past_weeks)
    metering.register(story, "M")
    story.send("settings.changed", from_period="2025-01", estimation="auto")
    for weeks, kwh in {1: 100, 3: 110, 4: 90, 5: 120, 6: 500}.items():
        metering.data(story, "M", kwh, weeks, time="10:05", minutes=5)
    assert settle(story) == {"A energy": "-105.00"}  # 0.105 MWh at 1,000


def open_for_invoicing(story, statuses, **settings):
    register(story.open("2025-03"), *statuses)
    for name, flags in statuses.items():
        story.send("tax_status.declared", participant=name, **flags)
    story.send("settings.changed", from_period="2025-03", allocation="pro_rata", **settings)


def test_taxes_pairs(story):
    statuses = {
        "GEN": {},
        "GEN2": {"non_vatable": True, "income_tax_holiday": True},
        "A": {"withholding_agent": True},
        "B": {},
    }
    open_for_invoicing(story, statuses)
    story.trade(AT, "1000", GEN="6", GEN2="3.9", A="-7", B="-3")
    settle(story)
    assert pairs(story, "2025-03") == {
        "GEN A": ("4200.00", "vatable", "504.00", "84.00"),
        "GEN B": ("1800.00", "vatable", "216.00", "0.00"),
        "GEN2 A": ("2730.00", "zero_rated", "0.00", "0.00"),
        "GEN2 B": ("1170.00", "zero_rated", "0.00", "0.00"),
    }


@pytest.mark.parametrize(("amount", "withheld"), [("100.25", "2.00"), ("100.75", "2.02")])
def test_taxes_round_half_to_even(amount, withheld):
    assert tax(Money.parse(amount), Quantity.parse("2")) == Money.parse(withheld)


@pytest.mark.parametrize(
    ("mode", "expected"),
    [
        ("reverse_sale", {"A GEN": ("9000.00", "vatable", "1080.00", "0.00")}),
        ("credit_note", {"GEN A": ("-9000.00", "zero_rated", "0.00", "0.00")}),
    ],
)
def test_taxes_on_a_correction(story, mode, expected):
    open_for_invoicing(story, {"GEN": {"non_vatable": True}, "A": {}}, correction_documents=mode)
    story.trade(AT, "1000", GEN="10", A="-10")
    settle(story)
    story.trade(AT, "1000", revision=1, GEN="1", A="-1")
    story.adjust("2025-03")
    settle(story, "2025-04")
    assert pairs(story, "2025-04") == expected


def test_taxes_divisor_when_sales_exceed_purchases(story):
    open_for_invoicing(story, {"GEN": {}, "GEN2": {}, "A": {}, "B": {}})
    story.trade(AT, "1000", GEN="6", GEN2="4", A="-7", B="-2.9")
    settle(story)
    sales = pairs(story, "2025-03")
    assert (sales["GEN A"][0], sales["GEN B"][0]) == ("4200.00", "1740.00")


def sell_to_a_withholding_agent(story):
    statuses = {"GEN": {}, "A": {"withholding_agent": True}}
    open_for_invoicing(story, statuses, correction_documents="credit_note")
    story.trade(AT, "1000", GEN="10", A="-10")


def test_taxes_credit_note_subtracts_what_was_invoiced(story):
    sell_to_a_withholding_agent(story)
    settle(story)
    story.trade(AT, "1000", revision=1, GEN="1", A="-1")
    story.adjust("2025-03")
    settle(story, "2025-04")
    assert pairs(story, "2025-03") == {"GEN A": ("10000.00", "vatable", "1200.00", "200.00")}
    assert pairs(story, "2025-04") == {"GEN A": ("-9000.00", "vatable", "-1080.00", "-180.00")}


def test_taxes_move_to_another_member(story):
    sell_to_a_withholding_agent(story)
    for member in ("W", "S"):
        story.send("participant.registered", participant=member, role="dws")
    customer = {"participant": "A", "role": "du"}
    story.send("participant.registered", revision=1, direct_member="W", **customer)
    settle(story)
    story.send("participant.registered", revision=2, direct_member="S", **customer)
    story.restate("2025-03")
    settle(story, "2025-04")
    april = outbox.next_after(story.log, 1)
    events = [json.loads(record.value)["data"] for record in outbox.cloud_events(story.log, april)]
    assert {
        transfer["member"]: (transfer["vat"], transfer["ewt"])
        for event in events
        for transfer in event.get("tax_transfers", [])
    } == {"W": ("1200.00", "-200.00"), "S": ("-1200.00", "200.00")}


@pytest.mark.parametrize(("reading", "eligible"), [("101.5", "101.5"), ("101.6", "100")])
def test_compensation_limit_of_a_large_unit(reading, eligible):
    scheduled = Quantity.parse("100")
    none = Quantity()
    result = eligible_quantity(Quantity.parse(reading), scheduled, none, none, Settings())
    assert result == Quantity.parse(eligible)


def approve_cost(story, claim, cost_per_mwh):
    story.send("claim.documented", claim=claim, date="2025-04-15")
    decision = {"date": "2025-04-22", "approved": True, "cost_per_mwh": cost_per_mwh}
    story.send("claim.decided", claim=claim, **decision)


def test_compensation_schedule_during_an_intervention(story):
    register(story.open("2025-05"), "GEN", "A")
    story.trade(weeks_back(1), "3000", GEN="1")
    story.trade(AT, GEN="20", A="-20")
    story.rows("dispatch.recorded", "2025-03-20T13:55", GEN={"target": "60"})
    story.rows("dispatch.recorded", AT, GEN={"target": "84"})
    intervene_in_luzon(story)
    file_claim(story, "intervention", "2025-04-15")
    approve_cost(story, "K", "4000")
    # The reading is above the limit, so the 6 scheduled MWh get 4,000 - 3,000 each.
    assert story.claim("K", on="2025-04-30")["amount"] == "6000.00"


def test_compensation_revised_claim(story):
    terms = {"shares": {"A": "2", "B": "1"}, "period": "2025-03", "date": "2025-04-22"}
    energy_mwh = {"A": "10000", "B": "2000"}
    story.open("2025-05").approve("K", "60000.00", **terms)
    story.close("2025-05", energy_mwh=energy_mwh)
    story.approve("K", "45000.00", revision=1, **terms)
    assert of_kind(story.close("2025-06", energy_mwh=energy_mwh), "installment") == {
        "A installment K": "10000.00",
        "B installment K": "-10000.00",
    }


def test_compensation_supplement(story):
    register(story.open("2025-05"), "GEN", "A")
    later = "2025-03-20T14:05"
    must_run = {"conditions": ["must_run"]}
    story.trade(AT, "2000", GEN="10", A="-10")
    story.trade(later, "2000", GEN="5", A="-5")
    story.rows("dispatch.recorded", AT, GEN=must_run)
    file_claim(story, "must_run", "2025-04-15")
    approve_cost(story, "K", "6000")
    story.close("2025-05")
    story.rows("dispatch.recorded", later, GEN=must_run)
    terms = {"claimant": "GEN", "category": "must_run", "period": "2025-03", "resources": ["GEN"]}
    story.send("claim.filed", claim="L", date="2025-04-15", supplements="K", **terms)
    approve_cost(story, "L", "6000")
    amounts = [story.claim(claim, on="2025-06-30")["amount"] for claim in ("K", "L")]
    assert amounts == ["40000.00", "20000.00"]


@pytest.mark.parametrize(("has_backup_row", "energy"), [(True, "-100.00"), (False, "-120.00")])
def test_estimates_from_a_backup_or_the_schedule(story, has_backup_row, energy):
    metering.serve(story.open("2025-03"), "a", "A")
    metering.register(story, "M")
    metering.register(story, "BACKUP", backup_for="M", multiplier="2")
    story.send("settings.changed", from_period="2025-01", estimation="auto")
    metering.schedule(story, "a", "-0.12", times=["10:05"])
    if has_backup_row:
        metering.data(story, "BACKUP", 50, time="10:05", minutes=5)
    assert settle(story) == {"A energy": energy}  # The price is 1,000.


def test_passing_on_late_final_statement(story):
    story.open().close("2025-01", "4000.00", on="2025-03-17")
    assert story.close("2025-02", on="2025-03-20") == {
        "A late_interest 2025-01": "15.00",
        "B late_interest 2025-01": "5.00",
    }


def test_passing_on_revised_prior_surplus(story):
    terms = {"period": "2024-12", "due": "2025-01-13", "lrcc": {"A": "300.00", "B": "100.00"}}
    story.open().send("prior_surplus.declared", amount="8000.00", **terms)
    story.close("2025-01")
    story.send("prior_surplus.declared", amount="12000.00", revision=1, **terms)
    assert story.close("2025-02") == {
        "A prior_surplus 2024-12": "3000.00",
        "B prior_surplus 2024-12": "1000.00",
        "A late_interest 2024-12": "43.50",
        "B late_interest 2024-12": "14.50",
    }
