"""A billing period, with its runs and the data that each run could see."""

from datetime import date
from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict

from ledger.domain.base import Aggregate
from ledger.domain.documents import Allocation, Energy
from ledger.messages.outbound import LinePosted
from ledger.messages.statement import Line, PoolMovement, Statement
from ledger.rules.money import Money, Quantity

# Where a period's surplus came from. It is "none" if the period was settled with no data at all.
SurplusOrigin = Literal["upstream", "intervals", "none"]


class Cutoff(Struct, frozen=True):
    """The part of the log that a run could see.

    Attributes:
        position: The last position that the run could read.
        hidden: The messages up to that position that were published after the run's request, as
            ranges of receipt numbers with both ends included.
    """

    position: int
    hidden: list[tuple[int, int]] = []


class Run(Struct, frozen=True):
    """The parameters of a run. With the log, they are all that is needed to replay it.

    Attributes:
        requested: The date of issue that the request asked for.
        issued: The actual date of issue, which is later if the run was held.
        known: The data that the run could see.
        version: The version of the software that made the run.
        edition: The edition of the rules that the run followed. See `ledger.version`.
        revision: The request's revision. A higher revision corrects a final run's date.
    """

    period: str
    requested: date
    issued: date
    allow_gaps: bool
    known: Cutoff
    version: str = "0.1.0"
    edition: int = 1
    revision: int = 0


class PreliminaryRunRecorded(Struct, frozen=True):
    """A preliminary run calculated a statement. Nothing was billed."""

    run: Run
    statement: Statement
    energy: Energy | None = None
    allocation: Allocation | None = None


class FinalRunRecorded(Struct, frozen=True):
    """A final run began to post. Its lines and its statement follow in the log.

    Attributes:
        withdrawal: Each customer's MWh, as used for the rate impact of the claims that started.
        energy: Each participant's MWh, for the bills. Release 0.1.0 did not record it.
    """

    run: Run
    source: SurplusOrigin
    lrcc: dict[str, Money]
    withdrawal: dict[str, Quantity]
    energy: Energy | None = None


class PeriodAdjusted(Struct, frozen=True):
    """A final period was calculated again, by an adjustment or as one period of a restatement.

    Attributes:
        opening: The pool's opening balance for the period, as corrected.
        correction: The amount that enters the pool on the next final statement.
        differences: What is owed to date, less what was billed to date.
        bill_in: The period whose final statement bills the differences.
        restated: The movement of the pool that the period should have had. Restatements only.
        reason: The reason that was given for the restatement.
    """

    run: Run
    source: SurplusOrigin
    surplus: Money
    lrcc: dict[str, Money]
    opening: Money
    correction: Money
    differences: list[Line]
    bill_in: str
    restated: PoolMovement | None = None
    reason: str | None = None


class StatementRecorded(Struct, frozen=True):
    """A final statement was issued. It never changes afterwards."""

    statement: Statement


class PeriodState(Struct):
    # The latest preliminary run.
    preview: PreliminaryRunRecorded | None = None
    # A mirror has statements, but no record of the runs that made them.
    final: FinalRunRecorded | None = None
    statement: Statement | None = None
    adjustments: list[PeriodAdjusted] = []

    @property
    def pool(self) -> PoolMovement:
        """Return a final period's movement of the pool, as last restated or else as issued."""
        assert self.statement
        for adjustment in reversed(self.adjustments):
            if adjustment.restated:
                return adjustment.restated
        return self.statement.pool

    @property
    def latest_run(self) -> FinalRunRecorded | PeriodAdjusted:
        """Return the record of a final period's latest correction, or else of its final run."""
        assert self.final
        return self.adjustments[-1] if self.adjustments else self.final

    @property
    def booked_opening(self) -> Money:
        """Return the pool's opening balance for a final period, as last corrected."""
        return self.adjustments[-1].opening if self.adjustments else self.pool.opening

    def billed(self, adjustments: int | None = None) -> list[Line]:
        """Return every line for this period that was billed, deferred or left for billing.

        The lines come from the period's own statement and from its corrections. `adjustments`
        limits how many corrections count, starting with the oldest.
        """
        assert self.statement
        issued = [*self.statement.lines, *self.statement.deferred]
        lines = [line for line in issued if line.for_period == self.statement.period]
        for adjustment in self.adjustments[:adjustments]:
            lines += adjustment.differences
        return lines


PeriodEvent = (
    PreliminaryRunRecorded | FinalRunRecorded | LinePosted | StatementRecorded | PeriodAdjusted
)


class BillingPeriod(Aggregate[PeriodState]):
    """One period's runs and its final statement. The aggregate's key is the period."""

    STREAM = "period"

    @classmethod
    def blank(cls) -> PeriodState:
        return PeriodState()

    def record_preliminary_run(
        self, run: Run, statement: Statement, energy: Energy, allocation: Allocation | None
    ) -> None:
        self.record(PreliminaryRunRecorded(run, statement, energy, allocation))

    def begin_final_run(
        self,
        run: Run,
        *,
        source: SurplusOrigin,
        lrcc: dict[str, Money],
        withdrawal: dict[str, Quantity],
        energy: Energy,
    ) -> None:
        self.record(FinalRunRecorded(run, source, lrcc, withdrawal, energy))

    def post_line(self, line: Line) -> None:
        """Post a line that belongs to no rebate account and to no installment plan."""
        self.record(LinePosted(period=self.key, **asdict(line)))

    def finalize(self, statement: Statement) -> None:
        """Keep the final statement. After this, the period accepts only corrections."""
        self.record(StatementRecorded(statement))

    def adjust(self, adjustment: PeriodAdjusted) -> None:
        """Keep a correction of this period, for the next final statement to bill."""
        self.record(adjustment)

    def apply(self, body: PeriodEvent) -> None:
        if isinstance(body, PeriodAdjusted):
            self.check_is_final()
            self.state.adjustments.append(body)
            return
        self.check_is_not_final()
        match body:
            case PreliminaryRunRecorded():
                self.state.preview = body
            case FinalRunRecorded():
                self.state.final = body
            case StatementRecorded():
                self.state.statement = body.statement

    def check_is_final(self) -> None:
        if not self.state.statement:
            self.reject("period_not_final", "only a final period can be corrected")

    def check_is_not_final(self) -> None:
        if self.state.statement:
            self.reject("period_already_final", "the period is final, and cannot change")
