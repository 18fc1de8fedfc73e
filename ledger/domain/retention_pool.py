"""The operator's retention pool (NSS 6)."""

from datetime import date

from msgspec import Struct

from ledger.domain.base import Aggregate
from ledger.domain.billing_period import Run
from ledger.messages.facts import RunKind, SurplusComputed
from ledger.messages.outbound import StatementIssued, SurplusCorrected
from ledger.rules.calendar import shift
from ledger.rules.money import ZERO, Money


class Erratum(Struct, frozen=True):
    """A run that the rules, as they stood at a restatement, did not reproduce."""

    run: Run
    kind: RunKind
    digest: str  # of what they gave in its place, so that any other difference is still seen
    differences: list[str]


class PoolRestated(Struct, frozen=True):
    """Ends a restatement of the periods from that of its run to the latest."""

    run: Run
    reason: str
    closing: Money
    errata: list[Erratum] = []


class StatementRedated(Struct, frozen=True):
    """A final run's date was corrected. Its statement stands."""

    period: str
    date: date
    revision: int


class PoolState(Struct):
    balance: Money | None = None  # None until a period has closed
    closed: str | None = None  # the latest final period
    settling: str | None = None  # a period whose surplus is in, and whose statement is not
    surplus: dict[str, Money] = {}  # by period, as corrected so far
    issued: dict[str, date] = {}  # the date of each final statement
    corrections: dict[str, Money] = {}  # by adjusted period, for the next final statement
    restated: Money | None = None  # the balance as restated since the latest statement
    redated: dict[str, StatementRedated] = {}


class RetentionPool(Aggregate[PoolState]):
    STREAM = "pool"
    SNAPSHOT_EVERY = 1  # its events list every participant, so even a few are slow to read

    @classmethod
    def blank(cls) -> PoolState:
        return PoolState()

    def apply(
        self,
        body: SurplusComputed
        | SurplusCorrected
        | PoolRestated
        | StatementRedated
        | StatementIssued,
    ) -> None:
        pool = self.state
        match body:
            case SurplusComputed():
                self.require(
                    not pool.settling, f"{pool.settling} has a surplus but no statement yet"
                )
                due = shift(pool.closed, 1) if pool.closed else body.period
                self.require(
                    body.period == due, f"the surplus is for {body.period}, but {due} is next"
                )
                pool.settling, pool.surplus[body.period] = body.period, body.amount
            case SurplusCorrected():
                final = body.period in pool.surplus and body.period != pool.settling
                self.require(final, f"{body.period} is corrected, but it is not final")
                pool.surplus[body.period] = body.amount
                pool.corrections[body.period] = (
                    pool.corrections.get(body.period, ZERO) + body.correction
                )
            case PoolRestated():
                self.require(
                    pool.closed and not pool.settling, "it is restated, but no period is final"
                )
                pool.restated = body.closing
            case StatementRedated():
                self.require(
                    body.period in pool.issued, f"{body.period} is redated, but it is not final"
                )
                pool.issued[body.period], pool.redated[body.period] = body.date, body
            case StatementIssued():
                self._close(body)

    def _close(self, issued: StatementIssued) -> None:
        pool, moved = self.state, issued.pool
        self.require(
            pool.settling == issued.period, f"{issued.period} has a statement but no surplus"
        )
        opens_right = pool.balance in (None, moved.opening)
        self.require(
            opens_right, f"{issued.period} opens at {moved.opening}, not at {pool.balance}"
        )
        # Another publisher may not announce its adjustment runs; its statement then says what they gave.
        corrections = (
            Money.total(pool.corrections.values()) if pool.corrections else moved.corrections
        )
        left = moved.opening + pool.surplus[issued.period] + corrections - moved.distributed
        kept_interest = not moved.distributed and moved.closing == left + moved.interest
        adds_up = corrections == moved.corrections and (moved.closing == left or kept_interest)
        self.require(
            adds_up, f"{issued.period} closes at {moved.closing}, but its movements give {left}"
        )
        pool.balance, pool.closed, pool.settling, pool.corrections = (
            moved.closing,
            issued.period,
            None,
            {},
        )
        pool.restated = None
        if issued.date:
            pool.issued[issued.period] = issued.date
