"""Splits a utility's lump sum among its end-users, once for each state of its inputs."""

from collections.abc import Callable
from hashlib import sha256
from typing import TYPE_CHECKING

from msgspec.structs import replace

from ledger.domain.redistribution import Redistribution
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded, LumpSumReceived, MessageRetracted
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.facts.streams import fact_stream

if TYPE_CHECKING:
    import polars as pl

# Receives each month's `customer` and `centavos`, with the month and its period of crediting.
Credits = Callable[["pl.DataFrame", str, str], None]


def latest(books: Books, lump: LumpSumReceived) -> LumpSumRedistributed | None:
    return books.get(
        Redistribution, Redistribution.key_of(lump.participant, lump.received)
    ).state.latest


def _memo(facts: Facts, recorded: RecordedFact[LumpSumReceived]) -> tuple[str, str]:
    """Where the last try is noted, and a mark of its inputs. A split can take a minute, so none is made twice."""
    streams = (
        fact_stream(ConsumptionRecorded, recorded.fact.participant),
        fact_stream(MessageRetracted),
    )
    inputs = (
        recorded.receipt,
        len(recorded.conflicting),
        *(facts.log.version(stream) for stream in streams),
    )
    return (
        f"memo/{Redistribution.key_of(recorded.fact.participant, recorded.fact.received)}",
        f"{inputs}:",
    )


def is_untried(facts: Facts, recorded: RecordedFact[LumpSumReceived]) -> bool:
    name, inputs = _memo(facts, recorded)
    return not (facts.log.meta(name) or "").startswith(inputs)


def waiting_for(facts: Facts, recorded: RecordedFact[LumpSumReceived]) -> str:
    """Why the last try did not split the lump sum, if it did not."""
    return (facts.log.meta(_memo(facts, recorded)[0]) or "").partition(":")[2]


def post_redistribution(
    facts: Facts,
    books: Books,
    recorded: RecordedFact[LumpSumReceived],
    write: Credits | None = None,
) -> LumpSumRedistributed:
    name, inputs = _memo(facts, recorded)
    try:
        event = redistribute(facts, books, recorded, write)
    except Held as held:
        facts.log.set_meta(name, inputs + held.reasons[0])
        raise
    facts.log.set_meta(name, inputs)
    if event != latest(books, recorded.fact):
        books.post(event)
        books.save()
    return event


def redistribute(
    facts: Facts,
    books: Books,
    recorded: RecordedFact[LumpSumReceived],
    write: Credits | None = None,
) -> LumpSumRedistributed:
    """The event for these facts: the latest one again if they give the same credits. Raises Held."""
    import polars as pl  # only a redistribution pays for the import

    from ledger.rules import end_users
    from ledger.settlement.passing_on.consumption import Consumption

    lump = facts.require_no_conflict(recorded)
    consumption = Consumption(facts, lump.participant, lump.received)
    if consumption.rows != lump.consumption_rows:
        raise Held([
            f"it has {consumption.rows:,} rows of consumption, and should have {lump.consumption_rows:,};"
            " send the rest, or retract or revise what is wrong"
        ])  # fmt: skip
    kwh = {
        month: Quantity(int(rows["kwh"].cast(pl.Int128).sum()))
        for month, rows in consumption.months(["kwh"])
    }
    if not any(kwh.values()):
        raise Held(["no customer has any kWh, so there is nobody to credit; check the consumption"])
    parts, credited = (
        end_users.by_month(lump.amount, kwh),
        end_users.credit_periods(list(kwh), lump.received),
    )
    digest = sha256()
    for month, rows in consumption.months(["customer", "kwh"]):
        rows = consumption.in_order(month, rows)
        centavos = end_users.by_customer(parts[month], rows["kwh"].to_numpy())
        digest.update(
            f"{month} {credited[month]} {len(rows)}\n".encode() + centavos.astype("<i8").tobytes()
        )
        for some in rows.iter_slices(10**6):
            digest.update(some["customer"].str.join("\n").item().encode() + b"\n")
        if write:
            write(rows.select("customer", centavos=centavos), month, credited[month])
    before = latest(books, lump)
    event = LumpSumRedistributed(
        participant=lump.participant,
        received=lump.received,
        redistribution=before.redistribution if before else 1,
        amount=lump.amount,
        credits={credited[month]: part for month, part in parts.items()},
        rows=consumption.rows,
        digest=digest.hexdigest(),
    )
    return (
        event
        if before in (None, event)
        else replace(event, redistribution=event.redistribution + 1)
    )
