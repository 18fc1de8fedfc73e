"""The aggregates at one position of the log, and the invariants that span several of them."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from ledger.diagnostics import Diagnostic
from ledger.domain import journal
from ledger.domain.allocation import AllocationRegister
from ledger.domain.base import Aggregate
from ledger.domain.billing_period import BillingPeriod, PeriodState, PreliminaryRunRecorded, Run
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import Obligations, ObligationsState, StartedClaim
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.receivables import Receivables
from ledger.domain.redistribution import Redistribution
from ledger.domain.retention_pool import PoolState, RetentionPool
from ledger.domain.run_queue import OpenRun, RunQueue
from ledger.errors import BrokenInvariant, LedgerError
from ledger.messages.outbound import (
    LineEvent,
    RebateDeferred,
    StatementIssued,
)
from ledger.messages.statement import Statement, totals
from ledger.rules.calendar import shift
from ledger.store.names import lookup_name
from ledger.store.repository import Aggregates

AnyAggregate = TypeVar("AnyAggregate", bound=Aggregate[Any])

# Each class of aggregate, by the first part of its streams' names.
AGGREGATES: dict[str, type[Aggregate[Any]]] = {
    kind.STREAM: kind
    for kind in (
        RetentionPool,
        RebateAccount,
        InstallmentPlan,
        BillingPeriod,
        RunQueue,
        Obligations,
        Redistribution,
        Receivables,
        AllocationRegister,
    )
}


class Books(Aggregates):
    """A unit of work over the aggregates, with the queries that most callers need."""

    @property
    def pool(self) -> PoolState:
        return self.get(RetentionPool).state

    @property
    def obligations(self) -> ObligationsState:
        return self.get(Obligations).state

    @property
    def open_runs(self) -> list[OpenRun]:
        """Return the requests that are queued or held, oldest first."""
        return list(self.get(RunQueue).state.open.values())

    @property
    def periods(self) -> list[str]:
        """Return the final periods, oldest first."""
        pool = self.pool
        return [period for period in sorted(pool.surplus) if period != pool.settling]

    @property
    def next_period(self) -> str | None:
        """Return the period after the latest final one, or None if no period is final."""
        return shift(self.pool.closed, 1) if self.pool.closed else None

    def period(self, period: str) -> PeriodState:
        return self.get(BillingPeriod, period).state

    def final_run(self, period: str) -> Run:
        """Return the final run of a final period, with its date as last corrected."""
        final = self.period(period).final
        assert final
        redated = self.pool.redated.get(period)
        if redated is None:
            return final.run
        return replace(
            final.run, requested=redated.date, issued=redated.date, revision=redated.revision
        )

    def statement(self, period: str) -> Statement:
        """Return a period's final statement as issued. Raises LedgerError if it has none."""
        if statement := self.period(period).statement:
            return statement
        detail = "No period is final yet."
        if self.periods:
            detail = f"The final periods are {self.periods[0]} to {self.periods[-1]}."
        raise LedgerError(
            Diagnostic(
                "no_final_statement",
                f"{period} has no final statement",
                detail,
                "run `wesm-ledger status` to list the final periods and the held runs",
                {"period": period},
            )
        )

    def preview(self, period: str) -> PreliminaryRunRecorded:
        """Return a period's latest preliminary run. Raises LedgerError if it has had none."""
        if preview := self.period(period).preview:
            return preview
        hint = f"request one with `wesm-ledger settle {period}`"
        if self.period(period).statement:
            hint = f"the period is final, so see `wesm-ledger statement {period}`"
        message = f"{period} has had no preliminary run"
        raise LedgerError(Diagnostic("no_preliminary_run", message, "", hint, {"period": period}))

    def started_claims(self, claims: Iterable[str]) -> dict[str, StartedClaim]:
        """Return those of the claims that have started, each as a run last fixed it."""
        wanted = set(claims)
        open_claims = self.obligations.claims
        found = {claim: open_claims[claim] for claim in wanted if claim in open_claims}
        # Once a run has reviewed the claims, those that are finished are only in the log.
        if self.obligations.reviewed:
            for _, started in self.claim_history(wanted - found.keys()):
                found[started.claim] = started
        return found

    def claim_history(self, claims: Collection[str]) -> list[tuple[int, StartedClaim]]:
        """Return each event that fixed one of the claims, with its position, oldest first."""
        names = [lookup_name("started", claim) for claim in claims]
        history = []
        for entry in self.log.look_up(names, position=self.position):
            event = entry.body
            if isinstance(event, StartedClaim) and event.claim in claims:
                history.append((entry.position, event))
        return history

    def issue_statement(self, issued: StatementIssued) -> None:
        """Close a period with the statement that is made up of the lines posted since the last.

        Raises BrokenInvariant, and closes nothing, if those lines are incomplete or do not balance.
        """
        pool = self.get(RetentionPool)
        pool.check_surplus_is_recorded(issued.period)
        events = self._line_events_since_last_statement()
        statement = Statement(
            period=issued.period,
            run="final",
            date=issued.date,
            surplus=pool.state.surplus[issued.period],
            pool=issued.pool,
            lines=[event.line for event in events if not isinstance(event, RebateDeferred)],
            deferred=[event.line for event in events if isinstance(event, RebateDeferred)],
            notes=issued.notes,
            seal=issued.seal,
        )
        problems = [
            *_check_lines_are_as_announced(issued, statement, events),
            *journal.imbalances(statement),
        ]
        if problems:
            place = f"the statement of {issued.period} does not balance"
            raise BrokenInvariant(problems[0].located(place, period=issued.period))
        pool.close_period(issued)
        self.get(BillingPeriod, issued.period).finalize(statement)

    def _line_events_since_last_statement(self) -> list[LineEvent]:
        """Save the pending events, and read back the lines that belong to no statement yet."""
        self.save()
        last_statement = self.log.latest(RetentionPool.stream(), [StatementIssued.TYPE])
        position = last_statement[0].position if last_statement else 0
        events = [entry.body for entry in self.log.published_after(position)]
        return [event for event in events if isinstance(event, LineEvent)]


class DraftBooks:
    """Stands in for `Books`, and lists the events that would be posted without applying them."""

    def __init__(self) -> None:
        self.events: list[Struct] = []
        self._drafts: dict[str, Any] = {}

    def get(self, kind: type[AnyAggregate], key: str = "") -> AnyAggregate:
        """Return a draft of an aggregate, whose business methods append to `self.events`."""
        stream = kind.stream(key)
        if stream not in self._drafts:
            self._drafts[stream] = kind.draft(key, self.events)
        draft: AnyAggregate = self._drafts[stream]
        return draft


def _check_lines_are_as_announced(
    issued: StatementIssued, statement: Statement, events: list[LineEvent]
) -> Iterator[Diagnostic]:
    """Verify that the posted lines have the period, number and totals that `issued` announces."""
    for period in sorted({event.period for event in events} - {issued.period}):
        message = f"a line was posted for the statement of {period}"
        yield Diagnostic("line_of_other_statement", message, values={"line_period": period})
    posted = len(statement.lines)
    if posted != issued.lines:
        message = f"the statement announces {issued.lines} lines, but the accounts have {posted}"
        values = {"announced": issued.lines, "posted": posted}
        yield Diagnostic("wrong_line_count", message, values={**values})
    posted_totals = {member: total for member, total in totals(statement.lines).items() if total}
    announced_totals = {member: total for member, total in issued.totals.items() if total}
    if posted_totals != announced_totals:
        yield Diagnostic("wrong_totals", "the statement's totals are not the sums of its lines")
