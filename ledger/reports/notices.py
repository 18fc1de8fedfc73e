"""Find what needs a clerk's attention: pending corrections, stuck claims and stray messages."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

from ledger.diagnostics import Diagnostic, Value
from ledger.domain.run_queue import RunEnded, RunQueue
from ledger.messages.facts import (
    DistributionDeferred,
    DistributionReleased,
    Fact,
    LumpSumReceived,
    PassOnReported,
    PoolOpened,
)
from ledger.reports.assessments import assess_with_cache
from ledger.rules.calendar import shift
from ledger.rules.lateness import operator_due_date
from ledger.rules.money import Money
from ledger.settlement.allocation.tax_in_payments import find_payments_with_tax
from ledger.settlement.books.books import Books
from ledger.settlement.claims.accounts import ClaimAccounts
from ledger.settlement.claims.filing import find_dates_out_of_order
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.outdated_claims import find_outdated_claims
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST


def describe_pending_corrections(books: Books) -> Iterator[Diagnostic]:
    """Report the adjustments and restatements that the next final statement will bill."""
    corrections = books.pool.corrections
    if books.pool.restated is not None:
        first = min(corrections)
        total = Money.total(corrections.values())
        yield _describe_pending(f"the periods from {first} on were restated", first, total)
        return
    for period, correction in corrections.items():
        yield _describe_pending(f"{period} was adjusted", period, correction)


def _describe_pending(message: str, period: str, correction: Money) -> Diagnostic:
    return Diagnostic(
        "correction_pending",
        message,
        f"The next final statement bills the differences, and corrects the pool by {correction}.",
        values={"period": period, "correction": str(correction)},
    )


def describe_overdue_period(books: Books, on: date) -> Iterator[Diagnostic]:
    """Report the next period to settle, if its rebates were due before the date `on`."""
    if not books.pool.closed:
        return
    period = shift(books.pool.closed, 1)
    due = operator_due_date(period)
    if due < on:
        yield Diagnostic(
            "final_run_overdue",
            f"{period} has no final run",
            f"Its rebates were due on {due}, and earn interest from then (NSS 7.1).",
            f"import its data, and run `wesm-ledger settle {period} --run final`",
            {"period": period, "due": str(due)},
        )


def describe_claim_problems(facts: Facts, books: Books) -> Iterator[Diagnostic]:
    """Report claims whose price is outdated, and conflicting or mistaken claims and payments."""
    if facts.log.is_mirror:
        return
    accounts = ClaimAccounts(facts, books)
    register = ClaimRegister(facts, books)
    claims = register.claims(register.find_open_ids()).values()
    yield from _describe_conflicting_payments(accounts)
    yield from find_dates_out_of_order(register, claims)
    for claim in claims:
        for message in claim.conflicting_messages:
            conflict = facts.describe_conflict(message)
            detail = f"{conflict.detail} Until then the claim waits, and nothing is refunded."
            yield replace(conflict, detail=detail).located(f"claim {claim.id}", claim=claim.id)
    yield from find_outdated_claims(facts, books, assess_with_cache).values()
    yield from _describe_unbilled_payers(accounts)
    yield from find_payments_with_tax(facts, books, accounts.customers)


def _describe_conflicting_payments(accounts: ClaimAccounts) -> Iterator[Diagnostic]:
    """Report each payment whose messages conflict, with the amount that counts meanwhile."""
    for customer, account in accounts.customers.items():
        if not account.disputed:
            continue
        for payment in accounts.payments.list_for(customer):
            counted = accounts.payments.find_counted(payment, account)
            if payment.conflicting and counted:
                conflict = accounts.facts.describe_conflict(payment)
                amount = str(counted.fact.amount)
                yield replace(
                    conflict,
                    detail=f"{conflict.detail} Meanwhile the payment counts as {amount}.",
                    values=conflict.values | {"counted": amount},
                )


def _describe_unbilled_payers(accounts: ClaimAccounts) -> Iterator[Diagnostic]:
    """Report the payments of each participant that has never been billed an installment."""
    for customer, account in accounts.customers.items():
        if not account.payments or account.paid_through:
            continue
        for payment in accounts.payments.list_for(customer):
            yield _describe_no_effect(
                accounts.facts,
                payment,
                "payment_without_installment",
                f"{customer} has not been billed any installment.",
                "if the payment is for a member of that participant, or its id is mistyped,"
                " retract it and send it in the customer's own name",
                participant=customer,
            )


def describe_stray_messages(facts: Facts, books: Books) -> Iterator[Diagnostic]:
    """Report messages that have no effect, because what they refer to is missing or final."""
    yield from _describe_moved_opening(facts, books)
    yield from _describe_unmatched_retractions(facts)
    yield from _describe_retractions_of_finished_runs(facts)
    yield from _describe_reports_without_lump_sum(facts)
    yield from _describe_unused_deferrals(facts, books)


def _describe_no_effect(
    facts: Facts, message: RecordedFact[Fact], code: str, detail: str, hint: str, **values: Value
) -> Diagnostic:
    """Build a notice that names a message by its id and source, and says that it has no effect."""
    sender = facts.senders[message.receipt]
    return Diagnostic(code, f"{sender} has no effect", detail, hint, values)


def _describe_moved_opening(facts: Facts, books: Books) -> Iterator[Diagnostic]:
    """Report an opening of the pool that names another period than the one settled first."""
    opening = facts.one(PoolOpened)
    if not opening or not books.periods or opening.fact.period == books.periods[0]:
        return
    first = books.periods[0]
    yield Diagnostic(
        "opening_names_another_period",
        f"{facts.senders[opening.receipt]} opens the pool at {opening.fact.period}",
        f"But {first} was settled first, and remains the first period.",
        f"send wesm.pool.opened again for {first}, with a higher revision",
        {"period": opening.fact.period, "first_period": first},
    )


def _describe_unmatched_retractions(facts: Facts) -> Iterator[Diagnostic]:
    """Report each retraction whose message has not arrived on the retraction's own topic."""
    for retraction, target_receipt in facts.retractions:
        if target_receipt or retraction.receipt in facts.retracted:
            continue
        fact = retraction.fact
        yield _describe_no_effect(
            facts,
            retraction,
            "retracted_message_unknown",
            f"It retracts message {fact.id} from {fact.source}, which has not arrived on"
            f" wesm.{fact.topic}.",
            "if the id, the source or the topic is wrong, retract this retraction and send another",
            id=fact.id,
            source=fact.source,
        )


def _describe_retractions_of_finished_runs(facts: Facts) -> Iterator[Diagnostic]:
    """Report each retraction of a request whose run is done. Only a held one can be retracted."""
    retractions = [
        (retraction, target_receipt)
        for retraction, target_receipt in facts.retractions
        if retraction.fact.topic == "runs" and retraction.receipt not in facts.retracted
    ]
    if not retractions:
        return
    endings = facts.log.latest(RunQueue.stream(), [TOPICS[RunEnded]], LATEST, facts.known.position)
    finished = {entry.body.receipt for entry in endings if entry.body.ending == "done"}
    for retraction, target_receipt in retractions:
        if target_receipt in finished:
            yield _describe_no_effect(
                facts,
                retraction,
                "retracted_run_is_done",
                f"The run that message {retraction.fact.id} requested is already done.",
                "retract this retraction; then restate the period or, to correct a final run's"
                " date, request the run again with a higher revision",
                id=retraction.fact.id,
            )


def _describe_reports_without_lump_sum(facts: Facts) -> Iterator[Diagnostic]:
    """Report each report of passing on that refers to a lump sum that is not in the ledger."""
    for report in facts.current(PassOnReported).values():
        participant = report.fact.participant
        received = report.fact.received
        if not facts.one(LumpSumReceived, participant, received):
            yield _describe_no_effect(
                facts,
                report,
                "unknown_lump_sum",
                f"{participant} has no lump sum that was received on {received}.",
                "send the lump sum in wesm.lump_sum.received, or retract this report",
                participant=participant,
                received=str(received),
            )


def _describe_unused_deferrals(facts: Facts, books: Books) -> Iterator[Diagnostic]:
    """Report each order that deferred nothing, and each release of a period with no order."""
    ever_deferred = {*books.obligations.deferred, *books.obligations.released}
    final_without_deferral = set(books.periods) - ever_deferred
    for order in facts.current(DistributionDeferred).values():
        period = order.fact.period
        if period in final_without_deferral and not facts.one(DistributionReleased, period):
            yield _describe_no_effect(
                facts,
                order,
                "nothing_to_defer",
                f"{period} was final before the order arrived, or had nothing to distribute.",
                "retract the order",
                period=period,
            )
    for release in facts.current(DistributionReleased).values():
        period = release.fact.period
        if period not in ever_deferred and not facts.one(DistributionDeferred, period):
            yield _describe_no_effect(
                facts,
                release,
                "nothing_to_release",
                f"{period} was not deferred.",
                "retract the release, and send it again if its period is mistyped",
                period=period,
            )
