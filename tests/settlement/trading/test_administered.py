from datetime import date, timedelta

import pytest

from tests.support import values_of

AT = "2025-03-20T14:00"
END = f"{AT}:00+08:00"


def weeks_back(n):
    return f"{date(2025, 3, 20) - timedelta(weeks=n)}T14:00"


def declare(market, at=AT, **area):
    end = f"{at}:00+08:00"
    return market.send("intervention.declared", first_interval=end, last_interval=end, **area)


def flow(market, mwh):
    market.send(
        "flows.recorded",
        rows=[{"from_region": "LUZON", "to_region": "VISAYAS", "interval_end": END, "mwh": mwh}],
    )


@pytest.fixture
def market(story):
    """In the one interval of 2025-03 that has data, g makes 10 MWh, a takes 8, and c in the Visayas
    takes 2.
    """
    story.open("2025-03").plant().trade(AT, price="5000", g="10", a="-8", c="-2")
    return story


@pytest.fixture
def suspended(market):
    declare(market, regions=["LUZON", "VISAYAS"])
    return market


def settled(market):
    return market.final("2025-03", allow_gaps=True)


def held(market, code, allow_gaps=True):
    """Request a final run that must be held, and return the values of the reason with this code."""
    return values_of(market.held("2025-03", allow_gaps=allow_gaps), code)


def in_the_interval(name):
    return {"names": [name], "intervals": 1, "first_interval": END}


def price_of_g(market):
    (row,) = market.view("administered-prices", "2025-03", "--resource", "g")
    return row["price"], row["step"], [end[:16] for end in row["past_intervals"]]


def test_the_price_is_that_of_four_past_weeks_weighted_by_generation(suspended):
    for week, price, mwh in [
        (4, "1000", "1"),
        (5, "2000", "2"),
        (7, "9000", "-5"),
        (8, "4000", "4"),
        (9, "9", "9"),
    ]:
        suspended.trade(weeks_back(week), price=price, g=mwh)
    assert price_of_g(suspended) == (
        "3000.000000",
        "weighted",
        [weeks_back(n) for n in (4, 5, 7, 8)],
    )
    assert settled(suspended) == {
        "GEN energy": "30000.00",
        "A energy": "-24000.00",
        "C energy": "-6000.00",
    }


def test_four_idle_weeks_give_way_to_the_latest_week_with_generation(suspended):
    for week in range(4, 12):
        suspended.trade(weeks_back(week), price=f"{week}00", g="1" if week >= 10 else "0")
    assert price_of_g(suspended) == ("1000.000000", "last_generation", [weeks_back(10)])


def test_a_plant_that_never_generated_gets_the_simple_average_of_four_weeks(suspended):
    for week in range(4, 12):
        suspended.trade(weeks_back(week), price=f"{week}00", g="0")
    assert price_of_g(suspended) == (
        "550.000000",
        "simple_average",
        [weeks_back(n) for n in range(4, 8)],
    )


def test_a_week_that_was_itself_administered_is_no_candidate(suspended):
    for week in (4, 6):
        suspended.trade(weeks_back(week), price=f"{week}00", g="1")
    declare(suspended, weeks_back(4), resources=["g"])
    suspended.rows("prices.published", weeks_back(5), g={"price": "500", "flag": "AP"})
    assert price_of_g(suspended) == ("600.000000", "weighted", [weeks_back(6)])


def test_history_reaches_back_52_weeks_and_no_further(suspended):
    suspended.trade(weeks_back(53), price="53", g="1")
    assert held(suspended, "missing_price_history") == in_the_interval("g")
    suspended.trade(weeks_back(52), price="52", g="1")
    assert suspended.lines("2025-03")["GEN energy"] == "520.00"


def test_a_new_plant_holds_the_run_until_its_price_is_supplied_and_the_statement_says_so(suspended):
    assert held(suspended, "missing_price_history") == in_the_interval("g")
    suspended.send(
        "administered_price.supplied",
        resource="g",
        first_interval=END,
        last_interval=END,
        price="2500",
    )
    assert suspended.lines("2025-03")["GEN energy"] == "25000.00"
    assert any("the operator supplied" in note for note in suspended.statement("2025-03")["notes"])


@pytest.fixture
def regional(market):
    market.trade(weeks_back(4), price="3000", g="1")
    declare(market, regions=["LUZON"], reference_nodes={"VISAYAS": "c"})
    return market


def test_an_export_is_priced_at_the_areas_mean_and_the_importers_get_the_difference(regional):
    flow(regional, "2")
    lines = {"GEN energy": "30000.00", "A energy": "-24000.00", "C energy": "-10000.00"}
    assert settled(regional) == {**lines, "C export_adjustment": "4000.00"}


def test_an_import_is_priced_at_the_reference_node(regional):
    flow(regional, "-2")
    assert settled(regional) == {
        "GEN energy": "30000.00",
        "A energy": "-40000.00",
        "C energy": "-10000.00",
    }


def test_a_contract_out_of_the_area_pays_the_price_differential_and_no_line_rental(regional):
    flow(regional, "0")
    regional.send(
        "contracts.declared", rows=[{"seller": "g", "buyer": "c", "interval_end": END, "mwh": "1"}]
    )
    lines = {"GEN energy": "27000.00", "A energy": "-30000.00", "C energy": "-5000.00"}
    assert settled(regional) == {**lines, "C price_differential": "-2000.00"}


def test_a_missing_flow_is_a_gap(regional):
    assert held(regional, "missing_flow", allow_gaps=False) == in_the_interval("LUZON")
    assert settled(regional)["A energy"] == "-30000.00"


def test_a_flow_with_no_reference_node_holds_the_run_until_the_declaration_is_revised(market):
    market.trade(weeks_back(4), price="3000", g="1")
    declare(market, regions=["LUZON"])
    flow(market, "2")
    assert held(market, "missing_reference_node") == in_the_interval("VISAYAS")
    declare(market, regions=["LUZON"], reference_nodes={"VISAYAS": "c"}, revision=1)
    assert market.lines("2025-03")["C export_adjustment"] == "4000.00"


def test_overlapping_islands_hold_the_run_until_one_is_retracted(market):
    market.trade(weeks_back(4), price="3000", g="1")
    first = declare(market, resources=["g", "a"])
    second = declare(market, resources=["g", "c"])
    assert held(market, "overlapping_islands") == {"resource": "g", "ids": [first, second]}
    market.retract(second)
    assert market.lines("2025-03") == {
        "GEN energy": "30000.00",
        "A energy": "-30000.00",
        "C energy": "-10000.00",
    }


def test_generation_with_no_load_to_pay_for_it_falls_on_the_surplus(market):
    market.trade(weeks_back(4), price="3000", g="1")
    declare(market, resources=["g"])
    settled(market)
    statement = market.statement("2025-03")
    assert statement["surplus"] == "20000.00"
    assert any("falls on the surplus" in note for note in statement["notes"])
