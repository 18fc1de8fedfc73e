"""The one place where an event reaches its aggregate. Runs and mirrors both post through it."""

from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ledger.domain import journal
from ledger.domain.allocation import AllocationRecorded, AllocationRegister
from ledger.domain.base import Aggregate
from ledger.domain.billing_period import (
    BillingPeriod,
    FinalRunRecorded,
    PeriodAdjusted,
    PeriodState,
    PreliminaryRunRecorded,
    Run,
    StatementRecorded,
)
from ledger.domain.installment_plan import InstallmentPlan
from ledger.domain.obligations import (
    ChargeBilled,
    ClaimsReviewed,
    Deferral,
    Obligations,
    ObligationsState,
    StartedClaim,
)
from ledger.domain.rebate_account import RebateAccount
from ledger.domain.receivables import PaymentsApplied, Receivables
from ledger.domain.redistribution import Redistribution
from ledger.domain.retention_pool import PoolState, RetentionPool
from ledger.domain.run_queue import RunQueue
from ledger.errors import BrokenInvariant, LedgerError
from ledger.messages import outbound
from ledger.messages.outbound import LineEvent, RebateDeferred, StatementIssued
from ledger.messages.statement import Statement, totals
from ledger.store.repository import Aggregates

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
    @property
    def pool(self) -> PoolState:
        return self.get(RetentionPool).state

    @property
    def obligations(self) -> ObligationsState:
        return self.get(Obligations).state

    @property
    def periods(self) -> list[str]:
        """The final periods, oldest first."""
        return [period for period in sorted(self.pool.surplus) if period != self.pool.settling]

    def period(self, period: str) -> PeriodState:
        return self.get(BillingPeriod, period).state

    def final_run(self, period: str) -> Run:
        """The period's final run, with its date as corrected."""
        final = self.period(period).final
        assert final
        if redated := self.pool.redated.get(period):
            return replace(
                final.run, requested=redated.date, issued=redated.date, revision=redated.revision
            )
        return final.run

    def statement(self, period: str) -> Statement:
        """The final statement as issued."""
        if statement := self.period(period).statement:
            return statement
        final = (
            f"{self.periods[0]} to {self.periods[-1]} are final"
            if self.periods
            else "no period is final"
        )
        raise LedgerError(f"{period} has no final statement ({final}); see `wesm-ledger status`")

    def preview(self, period: str) -> PreliminaryRunRecorded:
        """The latest preliminary run."""
        if preview := self.period(period).preview:
            return preview
        raise LedgerError(
            f"{period} has had no preliminary run; request one with `wesm-ledger settle {period}`"
        )

    def post(self, event: Struct) -> None:
        """Apply an event. Raises BrokenInvariant, having applied nothing, if the books forbid it."""
        if isinstance(event, LineEvent) and (final := self.pool.closed) and event.period <= final:
            raise BrokenInvariant(
                f"a line is for the statement of {event.period}, but {final} is final"
            )
        if isinstance(event, StatementIssued):
            statement = self._gathered(event)
            self.record(self.get(RetentionPool), event)
            self.record(self.get(BillingPeriod, event.period), StatementRecorded(statement))
        else:
            self.record(self._aggregate_of(event), event)

    def _aggregate_of(self, event: Struct) -> Aggregate[Any]:
        match event:
            case outbound.RebateDeducted() | outbound.InterestAccrued() | outbound.RebateDeferred():
                return self.get(RebateAccount, event.participant)
            case (
                outbound.InstallmentBilled()
                | outbound.PlanScheduled()
                | outbound.InstallmentCollected()
            ):
                if not event.claim:
                    raise BrokenInvariant("an installment names no claim")
                return self.get(InstallmentPlan, event.claim)
            case PreliminaryRunRecorded() | FinalRunRecorded() | PeriodAdjusted():
                return self.get(BillingPeriod, event.run.period)
            case AllocationRecorded():
                return self.get(AllocationRegister)
            case PaymentsApplied():
                return self.get(Receivables)
            case StartedClaim() | ClaimsReviewed() | ChargeBilled() | Deferral():
                return self.get(Obligations)
            case outbound.LinePosted():
                return self.get(BillingPeriod, event.period)
            case outbound.LumpSumRedistributed():
                return self.get(
                    Redistribution, Redistribution.key_of(event.participant, event.received)
                )
        return self.get(RetentionPool)

    def _gathered(self, issued: StatementIssued) -> Statement:
        """The statement that the line events since the last one make up, if it is whole and balances."""
        self.save()
        last = self.log.latest(RetentionPool.stream(), [issued.TYPE])
        since = self.log.published_after(last[0].position if last else 0)
        events = [body for row in since if isinstance(body := row.body, LineEvent)]
        if issued.period not in self.pool.surplus:
            raise BrokenInvariant(f"{issued.period} has a statement but no surplus")
        statement = Statement(
            period=issued.period,
            run="final",
            date=issued.date,
            surplus=self.pool.surplus[issued.period],
            pool=issued.pool,
            lines=[event.line for event in events if not isinstance(event, RebateDeferred)],
            deferred=[event.line for event in events if isinstance(event, RebateDeferred)],
            notes=issued.notes,
            seal=issued.seal,
        )
        problems = [
            f"a line is for {event.period}" for event in events if event.period != issued.period
        ]
        if len(statement.lines) != issued.lines:
            problems.append(f"it has {issued.lines} lines, but {len(statement.lines)} were posted")
        elif {*filter(lambda total: total[1], totals(statement.lines).items())} != {
            *filter(lambda total: total[1], issued.totals.items())
        }:
            problems.append("its totals are not those of its lines")
        if problems := problems or list(journal.imbalances(statement)):
            raise BrokenInvariant(
                f"the statement of {issued.period} does not balance: {problems[0]}"
            )
        return statement
