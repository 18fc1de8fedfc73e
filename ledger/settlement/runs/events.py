"""The events of a run, in order. A run posts them, and a replay must give the same."""

from msgspec import Struct
from msgspec.structs import asdict

from ledger.domain.allocation import AllocationRecorded
from ledger.domain.billing_period import PeriodAdjusted
from ledger.messages.facts import SurplusComputed
from ledger.messages.outbound import RebateDeferred, SurplusCorrected, line_event
from ledger.settlement.allocation.issuing import reissue
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.calculation import Calculation


def final_events(calculation: Calculation) -> list[Struct]:
    """Those between the record of the run and `statement.issued`."""
    statement, surplus, period = (
        calculation.statement,
        calculation.surplus,
        calculation.statement.period,
    )
    return [
        *calculation.billing.started,
        *([calculation.billing.reviewed] if calculation.billing.reviewed else []),
        *calculation.passing.dues,
        *calculation.deferrals,
        SurplusComputed(
            period=period, amount=surplus.amount, lrcc=surplus.lrcc, energy_mwh=surplus.withdrawal
        ),
        *calculation.billing.plans,
        *(line_event(line, period) for line in statement.lines),
        *(RebateDeferred(period=period, **asdict(line)) for line in statement.deferred),
        *(
            [AllocationRecorded(calculation.run, calculation.allocation)]
            if calculation.allocation
            else []
        ),
    ]


def adjustment_events(
    facts: Facts, books: Books, adjustments: list[PeriodAdjusted]
) -> list[Struct]:
    """A restatement publishes what an adjustment does, so a mirror that knows no restatements follows it."""
    events: list[Struct] = []
    for adjusted in adjustments:
        period = adjusted.run.period
        corrected = SurplusCorrected(
            period=period,
            adjustment=len(books.period(period).adjustments) + 1,
            amount=adjusted.surplus,
            correction=adjusted.correction,
            lrcc=adjusted.lrcc,
            restatement=adjusted.reason,
        )
        events += [adjusted, corrected]
        if documents := reissue(period, facts, books, adjusted.run):
            events.append(AllocationRecorded(adjusted.run, documents))
    return events
