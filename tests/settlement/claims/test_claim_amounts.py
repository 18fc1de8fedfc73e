"""A filed claim, interval by interval (DC 10.1.2, 10.3).

The cost is 100 above the price of 2,000.
"""

import pytest

from tests.settlement.scenario import coded

T1, T2, T3 = (f"2025-01-10T10:{minute}" for minute in ("05", "10", "15"))
FIGURES = {"initial_loading": "60", "target": "180", "instruction": "300"}


@pytest.fixture
def plant(story):
    """A and B withdraw nothing unless a test says so."""
    trade = story.trade
    story.trade = lambda at, price="2000", **mwh: trade(at, price, **{"a": "0", "b": "0"} | mwh)
    return story.open().plant()


def dispatch(story, at, *conditions, unit="g", revision=0, **figures):
    row = {name: value for name, value in (FIGURES | figures).items() if value is not None}
    return story.rows(
        "dispatch.recorded", at, revision, **{unit: {**row, "conditions": conditions}}
    )


def claim(story, category, name="K", resources=("g",), filed="2025-02-13", **decision):
    terms = {"claimant": "GEN", "category": category, "period": "2025-01", "resources": resources}
    story.send("claim.filed", claim=name, date=filed, statement_date="2025-02-12", **terms)
    story.send("claim.documented", claim=name, date=filed)
    story.send(
        "claim.decided",
        claim=name,
        date=filed,
        approved=True,
        **{"cost_per_mwh": "2100"} | decision,
    )
    return shown(story, name)


def shown(story, name="K"):
    detail = story.view("claim", name, "--on", "2030-01-01")
    return detail | detail["summary"]


def intervene(story, first, last):
    span = {"first_interval": f"{first}:00+08:00", "last_interval": f"{last}:00+08:00"}
    return story.send("intervention.declared", resources=["g", "a"], **span)


@pytest.mark.parametrize(
    ("category", "amount"),
    [
        ("price_mitigation", "1000.00"),  # (60 + 180) / 2 / 12 = 10 MWh
        ("price_substitution", "1000.00"),
        ("constrain_on", "1500.00"),  # (60 + 300) / 2 / 12
        ("must_run", "5000.00"),  # the reading
    ],
)
def test_each_category_has_its_own_scheduled_generation(plant, category, amount):
    plant.trade(T1, g="50", a="-50")
    dispatch(plant, T1, category)
    assert claim(plant, category)["amount"] == amount


def test_under_an_intervention_the_previous_target_and_the_administered_price_count(plant):
    midnight, first = (
        "2024-12-26T00:00",
        "2024-12-26T00:05",
    )  # the previous interval is in the period before
    plant.trade("2024-12-19T00:05", "1500", g="1")
    plant.trade(first, g="50", a="-50")
    intervene(plant, first, first)
    dispatch(plant, first)
    assert coded(claim(plant, "intervention"))["missing_dispatch_figure"] == {
        "figure": "previous_target",
        "resource": "g",
        "interval": "2024-12-26T00:05:00+08:00",
    }
    dispatch(plant, midnight, target="12")
    assert shown(plant)["amount"] == "4800.00"  # (12 + 180) / 2 / 12 × (2,100 − 1,500)


def test_in_the_hourly_market_the_schedule_is_for_an_hour(plant):
    plant.send("settings.changed", from_period="2025-01", interval_minutes=60)
    plant.trade("2025-01-03T11:00", g="1")
    plant.trade("2025-01-10T11:00", g="500", a="-500")
    intervene(plant, "2025-01-10T11:00", "2025-01-10T11:00")
    dispatch(plant, "2025-01-10T10:00", target="20")
    dispatch(plant, "2025-01-10T11:00")
    assert claim(plant, "intervention")["amount"] == "10000.00"  # (20 + 180) / 2


def test_an_interval_counts_only_for_its_highest_condition(plant):
    order = ["price_mitigation", "price_substitution", "must_run", "constrain_on"]
    times = [T1, T2, T3, "2025-01-10T10:20", "2025-01-10T10:25"]
    plant.trade("2025-01-03T10:05", g="1")
    intervene(plant, T1, T1)
    dispatch(plant, "2025-01-10T10:00", target="180")
    for n, at in enumerate(times):
        plant.trade(at, g=str(n + 1), a="-1")
        dispatch(plant, at, *order[max(n - 1, 0) :])
    amounts = [claim(plant, category, category)["amount"] for category in ("intervention", *order)]
    assert amounts == ["100.00", "200.00", "300.00", "400.00", "500.00"]
    assert [coded(row) for row in shown(plant, "price_mitigation")["intervals"]] == [
        {"interval_outranked": {"category": "intervention"}},
        {},
        *[{"interval_lacks_condition": {}}] * 3,
    ]


def test_a_dispatch_row_cannot_declare_an_intervention(plant):
    plant.trade(T1, g="10", a="-10")
    dispatch(plant, T1, "intervention", "must_run")
    assert claim(plant, "must_run")["amount"] == "1000.00"


def test_an_outranked_claim_bills_nothing_even_with_an_approved_amount(plant):
    plant.trade(T1, g="10", a="-10")
    dispatch(plant, T1, "must_run", "constrain_on")
    plant.final("2025-01", allow_gaps=True)
    reasons = coded(claim(plant, "constrain_on", amount="9.00"))
    assert reasons["claim_has_no_intervals"]["exclusions"] == ["interval_outranked"]
    assert plant.close("2025-02") == plant.close("2025-03") == {}
    assert [plan["amount"] for plan in plant.published("plan.scheduled")] == ["0.00"]


def test_the_operators_reports_add_conditions_to_the_dispatch_rows(plant):
    plant.trade(T1, g="50", a="-50")
    assert "claim_has_no_dispatch" in coded(claim(plant, "constrain_on"))
    dispatch(plant, T1)
    assert coded(shown(plant))["claim_has_no_intervals"]["exclusions"] == []
    plant.rows("conditions.reported", T1, g={"condition": "constrain_on"})
    assert shown(plant)["amount"] == "1500.00"


def test_a_claimant_is_not_paid_for_anothers_unit(plant):
    plant.trade(T1, g="10", a="-10")
    dispatch(plant, T1, "must_run")
    plant.send("resource.registered", resource="g", participant="GEN2", region="LUZON", revision=1)
    found = claim(plant, "must_run")
    assert found["state"] == "waiting"
    assert coded(found)["claim_has_no_intervals"]["exclusions"] == ["interval_of_another_owner"]
    assert coded(found["intervals"][0]) == {"interval_of_another_owner": {"owner": "GEN2"}}


@pytest.mark.parametrize(
    ("filed", "amount", "state"),
    [
        ("2026-01-10", "300.00", "queued"),
        ("2026-01-11", "200.00", "queued"),
        ("2026-01-12", None, "waived"),
    ],
)
def test_under_b_only_the_intervals_more_than_a_year_old_drop_out(plant, filed, amount, state):
    for at, mwh in (
        ("2025-01-11T00:00", "1"),
        ("2025-01-11T00:05", "2"),
    ):  # midnight still trades on the 10th
        plant.trade(at, g=mwh, a="-1")
        dispatch(plant, at, "must_run")
    found = claim(plant, "must_run", filed=filed)
    assert (found["amount"], found["state"]) == (amount, state)


@pytest.mark.parametrize(
    ("node", "point", "amount"), [("90", "100", "900.00"), ("90", "0", "1000.00")]
)
def test_snapshots_move_the_schedule_to_the_trading_node(plant, node, point, amount):
    plant.trade(T1, g="50", a="-50")
    dispatch(plant, T1, "price_substitution", node_snapshot=node, point_snapshot=point)
    assert claim(plant, "price_substitution")["amount"] == amount


def test_contracts_and_ancillary_energy_are_taken_off_interval_by_interval(plant):
    for at, sold in ((T1, "2"), (T2, "20")):
        plant.trade(at, g="10", a="-5", b="-5")
        dispatch(plant, at, "must_run", asie="0.5")
        rows = [
            {"seller": "g", "buyer": buyer, "interval_end": f"{at}:00+08:00", "mwh": sold}
            for buyer in "ab"
        ]
        plant.send("contracts.declared", rows=rows)
    found = claim(plant, "must_run", start_stop_cost="0.25")
    assert [each["eligible"] for each in found["intervals"]] == ["5.500000", "0.000000"]
    assert found["amount"] == "550.25"


def test_shares_follow_withdrawal_in_the_claims_intervals_and_region_each_counted_once(plant):
    plant.trade(T1, g="1", h="1", a="-3", c="-50")
    plant.trade(T2, g="1", a="5", b="-1")
    plant.trade(T3, g="1", b="-70")
    for at, unit in ((T1, "g"), (T1, "h"), (T2, "g")):
        dispatch(plant, at, "must_run", unit=unit)
    assert claim(plant, "must_run", resources=["g", "h"])["shares"] == {"A": "225.00", "B": "75.00"}


def test_a_claim_with_no_withdrawal_in_its_region_waits(plant):
    plant.trade(T1, g="10", c="-10")
    dispatch(plant, T1, "must_run")
    assert "claim_has_no_customers" in coded(claim(plant, "must_run"))


def test_a_claim_that_lacks_a_figure_holds_neither_the_run_nor_its_queue(plant):
    plant.trade(T1, g="50", a="-50")
    dispatch(plant, T1, "constrain_on", instruction=None)
    plant.final("2025-01", allow_gaps=True)
    assert coded(claim(plant, "constrain_on"))["missing_dispatch_figure"] == {
        "figure": "instruction",
        "resource": "g",
        "interval": "2025-01-10T10:05:00+08:00",
    }
    plant.close("2025-02")
    plant.approve("NEXT", "1.00", period="2025-02", date="2025-02-25")
    assert plant.close("2025-03") == {
        "A installment NEXT": "-1.00",
        "GEN compensation NEXT": "1.00",
    }
    dispatch(plant, T1, "constrain_on", revision=1)
    assert plant.close("2025-04") == {
        "A installment K": "-1500.00",
        "GEN compensation K": "1500.00",
    }


def test_an_approved_amount_needs_no_dispatch_figures(plant):
    plant.trade(T1, g="50", a="-50")
    dispatch(plant, T1, "constrain_on", instruction=None)
    assert claim(plant, "constrain_on", amount="7.00")["shares"] == {"A": "7.00"}


def test_dispatch_rows_that_disagree_make_the_claim_wait(plant):
    plant.trade(T1, g="50", a="-50")
    dispatch(plant, T1, "constrain_on")
    wrong = dispatch(plant, T1, "constrain_on", instruction="1")
    assert "conflicting_rows" in coded(claim(plant, "constrain_on"))
    plant.retract(wrong)
    assert "15.000000" in plant.text("claim", "K", "--on", "2030-01-01")


def test_a_claim_waits_for_the_reading_of_each_customer_in_service(plant):
    plant.rows("prices.published", T1, g={"price": "2000"})
    plant.rows("readings.recorded", T1, g={"mwh": "100"}, a={"mwh": "-1"})
    dispatch(plant, T1, "must_run")
    assert coded(claim(plant, "must_run")) == {
        "missing_customer_reading": {"resource": "b", "interval": "2025-01-10T10:05:00+08:00"}
    }
    plant.rows(
        "readings.recorded", T1, b={"mwh": "-99"}
    )  # none comes for GEN's h, or for c in the Visayas
    assert shown(plant)["shares"] == {"A": "100.00", "B": "9900.00"}


def test_contract_rows_that_disagree_make_the_claim_wait(plant):
    plant.trade(T1, g="10", a="-10")
    dispatch(plant, T1, "must_run")
    for mwh in ("1", "2"):
        row = {"seller": "g", "buyer": "a", "interval_end": f"{T1}:00+08:00", "mwh": mwh}
        plant.send("contracts.declared", rows=[row])
    assert "conflicting_rows" in coded(claim(plant, "must_run"))
