import pytest

AT = "2025-03-03T10:05"


@pytest.fixture
def market(story):
    story.open("2025-03").plant()
    story.rows("readings.recorded", AT, g={"mwh": "10"}, a={"mwh": "-9.5"})
    story.rows(
        "prices.published",
        AT,
        g={"price": "2000"},
        a={"price": "2300", "loss": "100", "congestion": "200"},
    )
    return story


def contract(market, mwh="4", **more):
    row = {"seller": "g", "buyer": "a", "interval_end": f"{AT}:00+08:00", "mwh": mwh, **more}
    return market.send("contracts.declared", rows=[row])


def settled(market):
    return market.final("2025-03", allow_gaps=True)


def lrcc(market):
    return market.published("surplus.computed")[0]["lrcc"]


def test_the_surplus_is_what_loads_pay_less_what_generators_get(market):
    assert settled(market) == {
        "GEN energy": "20000.00",
        "A energy": "-21850.00",
        "A rebate": "1850.00",
    }
    assert lrcc(market) == {"A": "2850.00"}


def test_a_contract_is_netted_and_its_buyer_pays_the_line_rental(market):
    contract(market)
    lines = settled(market)
    assert (lines["GEN energy"], lines["A energy"], lines["A line_rental"]) == (
        "12000.00",
        "-12650.00",
        "-1200.00",
    )
    assert lrcc(market) == {"A": "2850.00"}  # 1,200 of rental, and 300 × 5.5


def test_a_contract_is_netted_at_the_ex_ante_price_where_there_is_one(market):
    contract(market, payer="seller")
    market.rows("prices.published", AT, 1, g={"price": "2000", "ex_ante": "1900"})
    lines = settled(market)
    assert (lines["GEN energy"], lines["GEN line_rental"]) == ("12400.00", "-1600.00")
    assert lrcc(market) == {"A": "1650.00", "GEN": "1600.00"}


def test_the_only_direct_member_pays_the_line_rental_whoever_was_declared(market):
    market.send(
        "participant.registered", participant="A", role="du", direct_member="DWS", revision=1
    )
    contract(market, payer="buyer")
    lines = settled(market)
    assert (lines["GEN line_rental"], lines.get("A line_rental")) == ("-1200.00", None)


def test_an_lrcc_below_zero_counts_as_zero(market):
    market.rows("prices.published", AT, 1, a={"price": "2300", "loss": "-1"})
    assert "A rebate" not in settled(market)
    assert lrcc(market) == {}


def test_a_line_is_rounded_once_and_half_away_from_zero(story):
    story.open("2025-03").plant()
    for at in ("2025-03-03T10:05", "2025-03-04T10:05"):
        story.trade(at, price="1", g="0.0025", a="-0.0025", b="-0.002499")
    assert settled(story) == {"GEN energy": "0.01", "A energy": "-0.01"}


def test_the_interval_that_ends_at_midnight_of_the_26th_belongs_to_the_period_before(market):
    market.trade("2025-02-26T00:00", b="-1")
    market.trade("2025-03-26T00:00", b="-2")
    market.trade("2025-03-26T00:05", b="-4")
    assert settled(market)["B energy"] == "-4000.00"


def test_a_plant_that_is_sold_earns_for_each_owner_in_turn(market):
    market.send(
        "resource.registered",
        resource="g",
        participant="GEN2",
        region="LUZON",
        **{"from": f"{AT}:00+08:00"},
    )
    market.trade("2025-03-03T10:10", g="1")
    lines = settled(market)
    assert (lines["GEN energy"], lines["GEN2 energy"]) == ("20000.00", "2000.00")


def test_the_highest_revision_holds_though_it_came_first(market):
    market.rows("readings.recorded", AT, 2, g={"mwh": "12"})
    market.rows("readings.recorded", AT, 1, g={"mwh": "11"})
    assert settled(market)["GEN energy"] == "24000.00"


def test_a_price_flagged_ap_outside_an_intervention_is_used_and_noted(market):
    market.rows("prices.published", AT, 1, g={"price": "2100", "flag": "AP"})
    assert settled(market)["GEN energy"] == "21000.00"
    assert any("flagged AP" in note for note in market.statement("2025-03")["notes"])


def test_a_market_in_which_nobody_withdraws_gets_a_note(market):
    market.rows("readings.recorded", AT, 1, a={"mwh": "9.5"})
    settled(market)
    assert "check that loads' readings are negative" in market.statement("2025-03")["notes"][-1]


def test_a_whole_number_may_come_as_a_string(market):
    market.rows("readings.recorded", AT, "2", g={"mwh": 12.5})
    market.send(
        "settings.changed",
        from_period="2025-03",
        interval_minutes="5",
        day_count="365",
        revision="1",
    )
    assert settled(market)["GEN energy"] == "25000.00"
    for wrong in ("1.5", "-1", "one", ""):
        problem = market.refused("readings.recorded", rows=[], revision=wrong)
        assert problem.code == "invalid_data" and "revision" in str(problem)
