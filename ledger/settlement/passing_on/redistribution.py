"""Split a utility's lump sum among its end-users (NSS 4.4.2, 5.2.2).

A split can take a minute. So a memo records the inputs of the last attempt and its outcome, and no
attempt is repeated until the inputs change.
"""

from collections.abc import Callable
from hashlib import sha256
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from ledger.diagnostics import Diagnostic, as_diagnostic, plural
from ledger.domain.redistribution import Redistribution
from ledger.errors import Held
from ledger.messages.facts import ConsumptionRecorded, LumpSumReceived, MessageRetracted
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.money import Money, Quantity
from ledger.settlement.books.books import Books
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts, fact_stream

if TYPE_CHECKING:
    import polars as pl

    from ledger.settlement.passing_on.consumption import Consumption

# Receives one month's `customer` and `centavos` columns, the month, and its period of crediting.
CreditWriter = Callable[["pl.DataFrame", str, str], None]

_IDS_HASHED_AT_ONCE = 1_000_000
_NO_CONSUMPTION = Diagnostic(
    "no_consumption",
    "no customer has any kWh, so there is nobody to credit",
    hint="check the `kwh` column, and send the consumption again with a higher revision",
)


def find_posted_redistribution(
    books: Books, lump_sum: LumpSumReceived
) -> LumpSumRedistributed | None:
    """Return the latest split of a lump sum that was posted, if there is one."""
    key = Redistribution.key_of(lump_sum.participant, lump_sum.received)
    return books.get(Redistribution, key).state.latest


def has_new_inputs(facts: Facts, recorded: RecordedFact[LumpSumReceived]) -> bool:
    """Return whether a lump sum's inputs have changed since the last attempt to split it."""
    memo = facts.log.meta(_name_last_attempt_key(recorded.fact)) or ""
    return not memo.startswith(_fingerprint_inputs(facts, recorded))


def find_last_failure(facts: Facts, lump_sum: LumpSumReceived) -> Diagnostic | None:
    """Return the reason why the last attempt to split a lump sum failed, if it did."""
    memo = facts.log.meta(_name_last_attempt_key(lump_sum)) or ""
    _, _, reason = memo.partition(":")
    if not reason:
        return None
    try:
        return msgspec.json.decode(reason, type=Diagnostic)
    except msgspec.DecodeError:
        # Earlier releases stored the reason as plain text.
        return as_diagnostic(reason)


def _name_last_attempt_key(lump_sum: LumpSumReceived) -> str:
    """Return the key under which the store's meta table records the last attempt at a split."""
    return f"memo/{Redistribution.key_of(lump_sum.participant, lump_sum.received)}"


def _fingerprint_inputs(facts: Facts, recorded: RecordedFact[LumpSumReceived]) -> str:
    """Return a text that changes with any new message that could affect a lump sum's split.

    It is stored with the outcome of each attempt, so that a slow split is not repeated in vain.
    """
    consumption = facts.log.version(fact_stream(ConsumptionRecorded, recorded.fact.participant))
    retractions = facts.log.version(fact_stream(MessageRetracted))
    inputs = (recorded.receipt, len(recorded.conflicting), consumption, retractions)
    return f"{inputs}:"


def post_redistribution(
    facts: Facts,
    books: Books,
    recorded: RecordedFact[LumpSumReceived],
    write: CreditWriter | None = None,
) -> LumpSumRedistributed:
    """Split a lump sum, record the attempt, and post the result if it is new. May raise Held."""
    memo_name = _name_last_attempt_key(recorded.fact)
    inputs = _fingerprint_inputs(facts, recorded)
    try:
        event = redistribute(facts, books, recorded, write)
    except Held as held:
        facts.log.set_meta(memo_name, inputs + msgspec.json.encode(held.diagnostics[0]).decode())
        raise
    facts.log.set_meta(memo_name, inputs)
    if event != find_posted_redistribution(books, recorded.fact):
        key = Redistribution.key_of(event.participant, event.received)
        books.get(Redistribution, key).redistribute(event)
        books.save()
    return event


def redistribute(
    facts: Facts,
    books: Books,
    recorded: RecordedFact[LumpSumReceived],
    write: CreditWriter | None = None,
) -> LumpSumRedistributed:
    """Split a lump sum by month and then by customer, and pass each month's credits to `write`.

    Return the event to post. It equals the posted one if the credits are unchanged. Raise Held if
    the consumption is incomplete or wrong.
    """
    # These import Polars, which is slow, and which only a redistribution needs.
    from ledger.rules import end_users
    from ledger.settlement.passing_on.consumption import Consumption

    lump_sum = facts.require_no_conflict(recorded)
    consumption = Consumption(facts, lump_sum.participant, lump_sum.received)
    if consumption.row_count != lump_sum.consumption_rows:
        raise Held([_describe_row_count(consumption.row_count, lump_sum.consumption_rows or 0)])
    kwh_by_month = _sum_kwh_by_month(consumption)
    if not any(kwh_by_month.values()):
        raise Held([_NO_CONSUMPTION])
    amounts = end_users.split_by_month(lump_sum.amount, kwh_by_month)
    credit_periods = end_users.credit_periods(list(kwh_by_month), lump_sum.received)
    digest = _credit_customers(consumption, amounts, credit_periods, write)

    posted = find_posted_redistribution(books, lump_sum)
    event = LumpSumRedistributed(
        participant=lump_sum.participant,
        received=lump_sum.received,
        redistribution=posted.redistribution if posted else 1,
        amount=lump_sum.amount,
        credits={credit_periods[month]: amount for month, amount in amounts.items()},
        rows=consumption.row_count,
        digest=digest,
    )
    if posted and event != posted:
        return replace(event, redistribution=posted.redistribution + 1)
    return event


def _sum_kwh_by_month(consumption: "Consumption") -> dict[str, Quantity]:
    import polars as pl

    # A 64-bit sum could overflow.
    return {
        month: Quantity(int(rows["kwh"].cast(pl.Int128).sum()))
        for month, rows in consumption.read_months(["kwh"])
    }


def _credit_customers(
    consumption: "Consumption",
    amounts: dict[str, Money],
    credit_periods: dict[str, str],
    write: CreditWriter | None,
) -> str:
    """Split each month's amount among its customers by kWh, and return a digest of all credits."""
    from ledger.rules import end_users

    digest = sha256()
    for month, rows in consumption.read_months(["customer", "kwh"]):
        rows = consumption.sort_and_check(month, rows)
        centavos = end_users.split_by_customer(amounts[month], rows["kwh"].to_numpy())
        digest.update(f"{month} {credit_periods[month]} {len(rows)}\n".encode())
        digest.update(centavos.astype("<i8").tobytes())
        for batch in rows.iter_slices(_IDS_HASHED_AT_ONCE):
            digest.update(batch["customer"].str.join("\n").item().encode() + b"\n")
        if write:
            write(rows.select("customer", centavos=centavos), month, credit_periods[month])
    return digest.hexdigest()


def _describe_row_count(received: int, expected: int) -> Diagnostic:
    return Diagnostic(
        "wrong_consumption_row_count",
        f"the lump sum has {plural(received, 'row')} of consumption, and should have {expected:,}",
        hint="send the missing rows, or revise the consumption or the sum's `consumption_rows`",
        values={"rows": received, "expected": expected},
    )
