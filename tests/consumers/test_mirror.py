"""`follow` builds the books from published events alone, whoever published them."""

import json

import pytest

from ledger.api import Ledger
from tests.consumers.outside import expected, logged, problems, statements, status
from tests.raising import raising
from tests.support import case, message

JANUARY = "2025-01"


def foreign(kind, /, **data):
    return message(kind, **data) | {"source": "another-ledger"}


def month(period=JANUARY, opening="0.00"):
    """PHP 100 of surplus: the pool keeps 10, and two utilities share 90."""

    def rebate(name, amount):
        line = {"participant": name, "billed_to": name, "kind": "rebate", "for_period": period}
        return foreign("rebate.deducted", period=period, amount=amount, **line)

    closing = f"{int(opening[:-3]) + 10}.00"
    pool = {"opening": opening, "corrections": "0.00", "target": closing, "interest": "0.00"}
    return [
        foreign(
            "surplus.computed",
            period=period,
            amount="100.00",
            lrcc={"A": "2", "B": "1"},
            note="theirs",
        ),
        rebate("A", "60.00"),
        rebate("B", "30.00"),
        foreign(
            "statement.issued",
            period=period,
            pool=pool | {"distributed": "90.00", "closing": closing},
            lines=2,
            totals={"A": "60.00", "B": "30.00"},
        ),
    ]


def changed(event, **data):
    return event | {"data": event["data"] | data}


def rebates(db):
    return {
        p: {line["participant"]: line["amount"] for line in s["lines"]}
        for p, s in statements(db).items()
    }


async def test_a_foreign_publishers_events_are_applied_once_in_either_mode(site, db):
    site.create("ledger")
    events = month()
    site.put("ledger", *events[:2], events[1], b"junk", foreign("weather.observed"))
    await site.follow(db)
    for each in events:
        headers = {f"ce_{name}": value for name, value in each.items() if name != "data"}
        site.put("ledger", json.dumps(each["data"]).encode(), headers=headers)
    await site.follow(db)
    assert rebates(db) == {JANUARY: {"A": "60.00", "B": "30.00"}}
    assert (status(db)["refused"], problems(db)) == (1, [])


def numbered(events):
    return [event | {"serial": serial} for serial, event in enumerate(events, 5)]


SECOND = month("2025-02", "10.00")
FLAWS = {
    "events_missing": [*numbered(SECOND)[:1], *numbered(SECOND)[2:]],
    "wrong_line_count": [SECOND[0], *SECOND[2:]],
    "surplus_out_of_order": month("2025-03", "10.00"),
    "wrong_opening_balance": month("2025-02", "11.00"),
    "line_posted_twice": [*SECOND[:2], SECOND[1] | {"id": "again"}],
    "wrong_totals": [
        SECOND[0],
        changed(SECOND[1], amount="61.00"),
        *SECOND[2:],
    ],
    "event_id_reused": [*SECOND[:2], changed(SECOND[1], amount="61.00")],
    "bad_event_data": [SECOND[0], changed(SECOND[1], amount="NaN")],
}


@pytest.mark.parametrize("code", FLAWS)
async def test_a_mirror_stops_at_a_gap_or_a_broken_invariant_and_keeps_what_came_before(
    site, sqlite, code
):
    site.create("ledger")
    site.put("ledger", *month(), *FLAWS[code])
    with raising(code) as caught:
        await site.follow(sqlite)
    offset = caught.value.diagnostic.values["offset"]
    assert f"{site.prefix}ledger partition 0 offset {offset}" in str(caught.value)
    assert (list(rebates(sqlite)), problems(sqlite)) == ([JANUARY], [])


async def test_a_restart_does_not_take_a_mirror_past_a_gap(site, sqlite):
    site.create("ledger")
    site.put("ledger", *month(), *FLAWS["events_missing"])
    with raising("events_missing", offset=5):
        await site.follow(sqlite)
    log = site.command("follow", "--until-idle", "--db", sqlite, status=1).stderr
    (halt,) = logged(log, "stopped")
    assert (halt["code"], halt["values"]["offset"]) == ("events_missing", 5)


async def test_a_mirror_has_the_ledgers_pool_and_installment_plans(site, sqlite, postgres):
    await site.send(*case("installments")[0])
    await site.catch_up(sqlite)
    await site.follow(copy := postgres())
    assert (statements(copy), problems(copy)) == (expected("installments"), [])
    with Ledger(sqlite) as ledger, Ledger(copy) as mirror:
        assert mirror.installments() == ledger.installments() != []
        assert mirror.pool() == ledger.pool()
    with raising("store_is_mirror"):
        await site.catch_up(copy)
    with raising("not_a_mirror"):
        await site.follow(sqlite)
