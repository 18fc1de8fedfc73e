"""Amounts do not depend on the order of names or messages, and a period knows its inputs."""

import pytest

from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.basis import TradingBasis
from tests.support import values_of

AT = "2025-03-03T10:05"
STARTS = ["2025-03-02T00:00:00+08:00", "2025-03-01T16:01:00Z"]  # a minute apart


def either_way(facts, backwards):
    return facts[::-1] if backwards else facts


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("owners", ["AB", "BA"])
def test_of_two_sales_in_one_interval_the_later_holds(story, owners, backwards):
    story.open("2025-03").plant()
    for owner, since in either_way([*zip(owners, STARTS, strict=True)], backwards):
        story.send(
            "resource.registered",
            resource="g",
            participant=owner,
            region="LUZON",
            **{"from": since},
        )
    story.trade(AT, g="100")
    assert story.final("2025-03", allow_gaps=True) == {f"{owners[1]} energy": "200000.00"}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("resources", ["ab", "ba"])
def test_of_two_moves_of_a_meter_in_one_interval_the_later_holds(story, resources, backwards):
    story.open("2025-03").plant()
    for resource, since in either_way([*zip(resources, STARTS, strict=True)], backwards):
        story.send("meter.registered", meter="M", resource=resource, **{"from": since})
    story.rows("prices.published", AT, a={"price": "2000"}, b={"price": "2000"})
    story.send(
        "meter_data.recorded",
        rows=[{"meter": "M", "interval_end": f"{AT}:00+08:00", "received_kwh": 5}],
    )
    assert story.final("2025-03", allow_gaps=True) == {f"{resources[1].upper()} energy": "10.00"}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize(
    "disputed", ["2025-03-03", "2025-02-24"], ids=["in the period", "in its history"]
)
def test_equal_revisions_that_disagree_on_an_interventions_end_hold_whichever_came_first(
    story, disputed, backwards
):
    story.open("2025-03").plant()
    first = "2025-02-20T10:05:00+08:00"
    for last in either_way([first, f"{disputed}T10:05:00+08:00"], backwards):
        story.send(
            "intervention.declared", regions=["LUZON"], first_interval=first, last_interval=last
        )
    story.send(
        "intervention.declared",
        resources=["h"],
        first_interval=f"{AT}:00+08:00",
        last_interval=f"{AT}:00+08:00",
    )
    for day in ("2025-02-17", "2025-02-24", "2025-03-03"):
        story.trade(f"{day}T10:05", h="1")
    conflict = values_of(story.held("2025-03", allow_gaps=True), "conflicting_facts")
    assert conflict["type"] == "wesm.intervention.declared"


MARCH, APRIL = "2025-03-10T00:00:00+08:00", "2025-03-26T00:00:00+08:00"
INTERVAL_RANGE = {"first_interval": MARCH, "last_interval": APRIL}


@pytest.mark.parametrize(
    ("kind", "data", "changed"),
    [
        (
            "resource.registered",
            {"resource": "g", "participant": "B", "region": "LUZON", "from": APRIL},
            [[], ["registrations"]],
        ),
        (
            "resource.registered",
            {"resource": "g", "participant": "GEN", "region": "LUZON", "from": MARCH},
            [[], []],
        ),
        ("meter.registered", {"meter": "M", "resource": "a", "until": MARCH}, [["meters"], []]),
        (
            "intervention.declared",
            {"regions": ["LUZON"], **INTERVAL_RANGE},
            [["interventions"], []],
        ),
        (
            "administered_price.supplied",
            {"resource": "g", "price": 1, **INTERVAL_RANGE},
            [["supplied prices"], []],
        ),
        (
            "participant.registered",
            {"participant": "A", "role": "du", "direct_member": "DWS", "from_period": "2025-04"},
            [[], ["direct members"]],
        ),
        (
            "settings.changed",
            {"from_period": "2025-04", "interval_minutes": 60},
            [[], ["settings"]],
        ),
    ],
)
def test_a_fact_changes_the_basis_of_only_the_periods_that_it_touches(story, kind, data, changed):
    before = Facts(story.open("2025-03").plant().log)
    story.send(kind, **data)
    for period, names in zip(("2025-03", "2025-04"), changed, strict=True):
        then, now = (
            TradingBasis(before).summarize(period),
            TradingBasis(Facts(story.log)).summarize(period),
        )
        assert [name for name in now if now[name] != then[name]] == names
