"""One period's movement of the retention pool, and its rebates and interest (NSS 5, 6)."""

from collections.abc import Mapping

from ledger.errors import Held
from ledger.messages.facts import PoolOpened, TbillPublished
from ledger.messages.statement import PoolMovement
from ledger.rules import retention
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.facts import Facts, RecordedFact
from ledger.settlement.trading.surplus import Surplus


def opening_of(facts: Facts) -> PoolOpened:
    if recorded := facts.one(PoolOpened):
        return facts.require_no_conflict(recorded)
    raise Held(
        ["the pool has not been opened; run `wesm-ledger open-pool`, or send wesm.pool.opened"]
    )


def rate_for(facts: Facts, period: str, balance: Money) -> RecordedFact[TbillPublished] | None:
    """Only a positive balance earns interest, and so needs a rate (NSS 6.5)."""
    return facts.tbill(last_day(period)) if balance > ZERO else None


def interest_on(facts: Facts, period: str, balance: Money) -> Money:
    rate, days = rate_for(facts, period, balance), len(trading_dates(period))
    return (
        retention.interest(balance, rate.fact.percent, days, facts.settings(period))
        if rate
        else ZERO
    )


def past_surplus(facts: Facts, period: str, settled: Mapping[str, Money]) -> dict[str, Money]:
    """Those of the 12 preceding periods that are known."""
    known = {**(opening_of(facts).past_surplus or {}), **settled}
    return {
        earlier: known[earlier]
        for earlier in retention.preceding_periods(period)
        if earlier in known
    }


def pool_movement(
    facts: Facts,
    period: str,
    surplus: Surplus,
    *,
    opening: Money,
    corrections: Money,
    interest: Money,
    past: Mapping[str, Money],
) -> PoolMovement:
    settings = facts.settings(period)
    target = retention.retention_target(past.values(), settings)
    available = opening + surplus.amount + corrections
    closing, distributed = retention.retain(
        available, target, interest, any(surplus.lrcc.values()), settings
    )
    return PoolMovement(opening, corrections, target, distributed, interest, closing)


def rebates(distributed: Money, interest: Money, lrcc: Mapping[str, Money], period: str) -> Amounts:
    """Both are shared by LRCC (NSS 5.1, 6.3)."""
    if not any(lrcc.values()):
        return Amounts()
    shared = Amounts.shared(distributed, lrcc, "rebate", period)
    return shared.plus(Amounts.shared(interest, lrcc, "interest", period))
