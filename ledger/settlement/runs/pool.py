"""One period's movement of the retention pool, with its rebates and interest (NSS 5, 6)."""

from collections.abc import Mapping

from ledger.diagnostics import Diagnostic
from ledger.errors import Held
from ledger.messages.facts import PoolOpened, TbillPublished
from ledger.messages.statement import PoolMovement
from ledger.rules import retention
from ledger.rules.calendar import last_day, trading_dates
from ledger.rules.money import ZERO, Money
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.facts.fact_resolution import RecordedFact
from ledger.settlement.facts.facts import Facts
from ledger.settlement.trading.surplus import Surplus


def find_pool_opening(facts: Facts) -> PoolOpened:
    """Return the fact that opened the pool. Raises Held if it is missing or in conflict."""
    if recorded := facts.one(PoolOpened):
        return facts.require_no_conflict(recorded)
    reason = Diagnostic(
        "pool_not_opened",
        "the pool has not been opened",
        "Settlement needs the first period and the pool's balance at its start.",
        "run `wesm-ledger open-pool PERIOD --balance AMOUNT`, or send wesm.pool.opened",
    )
    raise Held([reason])


def find_interest_rate(
    facts: Facts, period: str, balance: Money
) -> RecordedFact[TbillPublished] | None:
    """Return the T-bill rate for a period's interest, or None if the balance earns nothing.

    Only a positive balance earns interest (NSS 6.5). Raises Held if the rate is missing.
    """
    return facts.tbill(last_day(period)) if balance > ZERO else None


def calculate_pool_interest(facts: Facts, period: str, balance: Money) -> Money:
    """Calculate the interest that the pool's opening balance earns in a period."""
    rate = find_interest_rate(facts, period, balance)
    if rate is None:
        return ZERO
    days = len(trading_dates(period))
    return retention.interest(balance, rate.fact.percent, days, facts.settings(period))


def past_surplus(facts: Facts, period: str, settled: Mapping[str, Money]) -> dict[str, Money]:
    """Return the surplus of each of the 12 preceding periods for which it is known.

    `settled` has this ledger's own periods. They override the figures given at the pool's opening.
    """
    known = {**(find_pool_opening(facts).past_surplus or {}), **settled}
    preceding = retention.preceding_periods(period)
    return {earlier: known[earlier] for earlier in preceding if earlier in known}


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
    """Calculate how much the pool retains and distributes in a period.

    `past` has the surplus of the preceding periods, whose mean sets the retention target.
    """
    settings = facts.settings(period)
    target = retention.retention_target(past.values(), settings)
    available = opening + surplus.amount + corrections
    has_recipients = any(surplus.lrcc.values())
    closing, distributed = retention.retain(available, target, interest, has_recipients, settings)
    return PoolMovement(opening, corrections, target, distributed, interest, closing)


def split_rebates(
    distributed: Money, interest: Money, lrcc: Mapping[str, Money], period: str
) -> Amounts:
    """Split the distributed amount and the interest among the recipients by LRCC (NSS 5.1, 6.3)."""
    if not any(lrcc.values()):
        return Amounts()
    rebate_shares = Amounts.shared(distributed, lrcc, "rebate", period)
    interest_shares = Amounts.shared(interest, lrcc, "interest", period)
    return rebate_shares.plus(interest_shares)
