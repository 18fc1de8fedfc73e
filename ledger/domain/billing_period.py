"""A billing period: its preliminary, final and adjustment runs, and what each of them knew."""

from datetime import date
from typing import Literal

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.domain.documents import Allocation, Energy
from ledger.messages.outbound import LinePosted
from ledger.messages.statement import Line, PoolMovement, Statement
from ledger.rules.money import Money, Quantity

SurplusOrigin = Literal["upstream", "intervals", "none"]


class Cutoff(Struct, frozen=True):
    """What a run could see: the log up to a position, less the messages published after its request."""

    position: int
    hidden: list[tuple[int, int]] = []  # ranges of receipt numbers, both ends included


class Run(Struct, frozen=True):
    """All that it takes to repeat a run."""

    period: str
    requested: date
    issued: date  # later than `requested` if the run was held
    allow_gaps: bool
    known: Cutoff
    version: str = "0.1.0"  # of the software that made it
    edition: int = 1  # of the rules; see `ledger.version`
    revision: int = 0  # of its request; a higher one corrects a final run's date


class PreliminaryRunRecorded(Struct, frozen=True):
    run: Run
    statement: Statement
    energy: Energy | None = None
    allocation: Allocation | None = None


class FinalRunRecorded(Struct, frozen=True):
    run: Run
    source: SurplusOrigin
    lrcc: dict[str, Money]
    withdrawal: dict[str, Quantity]  # behind the rate impacts, if it started a claim
    energy: Energy | None = None  # for the bills


class PeriodAdjusted(Struct, frozen=True):
    """A final period recomputed, by an adjustment run or as one period of a restatement."""

    run: Run
    source: SurplusOrigin
    surplus: Money
    lrcc: dict[str, Money]
    opening: Money  # the pool's opening balance as corrected; only its first period's can change
    correction: Money
    differences: list[Line]  # from what was billed so far
    bill_in: str
    restated: PoolMovement | None = (
        None  # in a restatement: what the period should have done to the pool
    )
    reason: str | None = None


class StatementRecorded(Struct, frozen=True):
    statement: Statement


class PeriodState(Struct):
    preview: PreliminaryRunRecorded | None = None
    final: FinalRunRecorded | None = None  # None in a mirror, which has no facts
    statement: Statement | None = None
    adjustments: list[PeriodAdjusted] = []

    @property
    def pool(self) -> PoolMovement:
        """A final period's movement of the pool, as last restated."""
        assert self.statement
        return next(
            (each.restated for each in reversed(self.adjustments) if each.restated),
            self.statement.pool,
        )

    def billed(self, adjustments: int | None = None) -> list[Line]:
        """All that was billed, deferred or left for billing: by its statement and by the first adjustments."""
        assert self.statement
        issued = (*self.statement.lines, *self.statement.deferred)
        own = [line for line in issued if line.for_period == self.statement.period]
        return own + [line for each in self.adjustments[:adjustments] for line in each.differences]


class BillingPeriod(Aggregate[PeriodState]):
    STREAM = "period"

    @classmethod
    def blank(cls) -> PeriodState:
        return PeriodState()

    def apply(
        self,
        body: PreliminaryRunRecorded
        | FinalRunRecorded
        | LinePosted
        | StatementRecorded
        | PeriodAdjusted,
    ) -> None:
        period = self.state
        if isinstance(body, PeriodAdjusted):
            self.require(period.statement, "it is adjusted, but it is not final")
            period.adjustments.append(body)
            return
        self.require(not period.statement, "it is final, and a final statement never changes")
        match body:
            case PreliminaryRunRecorded():
                period.preview = body
            case FinalRunRecorded():
                period.final = body
            case StatementRecorded():
                period.statement = body.statement
