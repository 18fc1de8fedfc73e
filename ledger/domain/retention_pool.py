"""The operator's retention pool (NSS 6)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import PeriodAdjusted, Run
from ledger.messages.facts import RunKind, SurplusComputed
from ledger.messages.outbound import StatementIssued, SurplusCorrected
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money, Quantity


class Erratum(Struct, frozen=True):
    """A posted run that the rules did not reproduce at the time of a restatement.

    Attributes:
        digest: A hash of the amounts that the rules gave instead. `verify` accepts only that
            result, so any other difference still fails.
        differences: The first few differences, in words.
    """

    run: Run
    kind: RunKind
    digest: str
    differences: list[str]


class PoolRestated(Struct, frozen=True):
    """A restatement ended. It covered the run's period and every later final period."""

    run: Run
    reason: str
    closing: Money
    errata: list[Erratum] = []


class StatementRedated(Struct, frozen=True):
    """A final run's date was corrected. The statement itself stays as it was issued."""

    period: str
    date: date
    revision: int


class PoolState(Struct):
    """The pool after its latest event.

    Attributes:
        balance: The closing balance of the latest final period, or None before the first.
        closed: The latest final period.
        settling: The period whose surplus is recorded and whose statement is not issued yet.
        surplus: Each period's surplus, as corrected so far.
        issued: The date of each final statement, as corrected so far.
        corrections: What enters the pool on the next final statement, by corrected period.
        restated: The balance as restated, if a restatement came after the latest statement.
        redated: The latest correction of each final run's date, by period.
    """

    balance: Money | None = None
    closed: str | None = None
    settling: str | None = None
    surplus: dict[str, Money] = {}
    issued: dict[str, date] = {}
    corrections: dict[str, Money] = {}
    restated: Money | None = None
    redated: dict[str, StatementRedated] = {}


PoolEvent = SurplusComputed | SurplusCorrected | PoolRestated | StatementRedated | StatementIssued


class RetentionPool(Aggregate[PoolState]):
    """The single pool that receives each period's surplus and funds the rebates."""

    STREAM = "pool"
    # The pool's events list every participant, so even a few are slow to read.
    SNAPSHOT_EVERY = 1

    @classmethod
    def blank(cls) -> PoolState:
        return PoolState()

    def record_surplus(
        self,
        period: str,
        amount: Money,
        lrcc: dict[str, Money],
        withdrawal: dict[str, Quantity] | None,
    ) -> None:
        """Take in the next period's surplus, with the LRCC by which its rebates are shared."""
        self.record(SurplusComputed(period=period, amount=amount, lrcc=lrcc, energy_mwh=withdrawal))

    def close_period(self, issued: StatementIssued) -> None:
        """End the period that is being settled, and move the balance to its closing figure."""
        self.record(issued)

    def correct_surplus(self, adjustment: PeriodAdjusted, number: int) -> None:
        """Replace a final period's surplus. `number` is 1 for the period's first correction.

        A restatement publishes this same event, so any mirror can follow it.
        """
        corrected = SurplusCorrected(
            period=adjustment.run.period,
            adjustment=number,
            amount=adjustment.surplus,
            correction=adjustment.correction,
            lrcc=adjustment.lrcc,
            restatement=adjustment.reason,
        )
        self.record(corrected)

    def restate_balance(self, run: Run, reason: str, closing: Money, errata: list[Erratum]) -> None:
        """End a restatement. The next period earns its interest on `closing`."""
        self.record(PoolRestated(run, reason, closing, errata))

    def redate_statement(self, period: str, new_date: date, revision: int) -> None:
        self.record(StatementRedated(period, new_date, revision))

    def apply(self, body: PoolEvent) -> None:
        pool = self.state
        match body:
            case SurplusComputed():
                self.check_no_period_is_being_settled()
                self.check_period_is_next(body.period)
                pool.settling = body.period
                pool.surplus[body.period] = body.amount
            case SurplusCorrected():
                self.check_period_is_final(body.period)
                pool.surplus[body.period] = body.amount
                earlier = pool.corrections.get(body.period, ZERO)
                pool.corrections[body.period] = earlier + body.correction
            case PoolRestated():
                self.check_no_period_is_being_settled()
                self.check_period_is_final(body.run.period)
                pool.restated = body.closing
            case StatementRedated():
                self.check_period_is_final(body.period)
                pool.issued[body.period] = body.date
                pool.redated[body.period] = body
            case StatementIssued():
                self._apply_statement(body)

    def _apply_statement(self, issued: StatementIssued) -> None:
        self.check_surplus_is_recorded(issued.period)
        self.check_opening_is_previous_closing(issued)
        self.check_corrections_are_as_announced(issued)
        self.check_closing_balance(issued)
        pool = self.state
        pool.balance = issued.pool.closing
        pool.closed = issued.period
        pool.settling = None
        pool.corrections = {}
        pool.restated = None
        if issued.date:
            pool.issued[issued.period] = issued.date

    def check_no_period_is_being_settled(self) -> None:
        period = self.state.settling
        if period:
            problem = f"{period} has a surplus but no statement yet"
            self.reject("statement_missing", problem, period=period)

    def check_period_is_next(self, period: str) -> None:
        """Verify that periods are settled in order, with none left out."""
        expected = shift(self.state.closed, 1) if self.state.closed else period
        if period != expected:
            problem = f"the surplus is for {period}, but {expected} is next"
            self.reject("surplus_out_of_order", problem, period=period, expected=expected)

    def check_period_is_final(self, period: str) -> None:
        if period not in self.state.surplus or period == self.state.settling:
            problem = f"{period} is corrected, but it is not final"
            self.reject("period_not_final", problem, period=period)

    def check_surplus_is_recorded(self, period: str) -> None:
        """Verify that `period` is the one whose surplus is waiting for a statement."""
        if self.state.settling != period:
            problem = f"{period} has a statement but no surplus"
            self.reject("surplus_missing", problem, period=period)

    def check_opening_is_previous_closing(self, issued: StatementIssued) -> None:
        opening = issued.pool.opening
        balance = self.state.balance
        if balance is not None and opening != balance:
            problem = f"{issued.period} opens at {opening}, not at {balance}"
            self.reject("wrong_opening_balance", problem, opening=opening, expected=balance)

    def check_corrections_are_as_announced(self, issued: StatementIssued) -> None:
        """Verify that the statement takes in the corrections that were announced before it.

        Another publisher may not announce its adjustment runs. Its statement is then believed.
        """
        stated = issued.pool.corrections
        announced = Money.total(self.state.corrections.values())
        if self.state.corrections and stated != announced:
            problem = f"{issued.period} has corrections of {stated}, not of {announced}"
            self.reject("wrong_corrections", problem, corrections=stated, expected=announced)

    def check_closing_balance(self, issued: StatementIssued) -> None:
        """Verify that closing = opening + surplus + corrections - distributed.

        A period that distributes nothing may also keep its interest in the pool.
        """
        movement = issued.pool
        available = movement.opening + self.state.surplus[issued.period] + movement.corrections
        expected = available - movement.distributed
        closing = movement.closing
        keeps_interest = not movement.distributed and closing == expected + movement.interest
        if closing != expected and not keeps_interest:
            problem = f"{issued.period} closes at {closing}, but its movements give {expected}"
            self.reject("wrong_closing_balance", problem, closing=closing, expected=expected)
