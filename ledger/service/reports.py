"""Use cases that show what the ledger holds. Each one reads the log at a single position."""

from collections.abc import Iterator

from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.errors import LedgerError
from ledger.reports import accounts, claims, gaps, intervals, status
from ledger.reports.as_of import position_of
from ledger.reports.holidays import holidays_in_use
from ledger.service.arguments import (
    AsOfArgument,
    DateArgument,
    Progress,
    parse_date,
    parse_date_or_today,
    parse_period,
)
from ledger.service.store import Store
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.holidays import Holiday
from ledger.settlement.trading.market import Market


def get_status(store: Store, on: DateArgument | None = None) -> status.Status:
    """Return the periods, held runs and notices. Deadlines are judged on the date `on`."""
    day = parse_date_or_today(on)
    log = store.open_for_reading()
    return status.status(log, day, position_of(log))


def list_pool_periods(store: Store, as_of: AsOfArgument = None) -> list[accounts.PoolPeriod]:
    """Return the movement of the retention pool in each final period."""
    log = store.open_for_reading()
    return accounts.pool_history(log, position_of(log, as_of))


def get_account(
    store: Store, participant: str, as_of: AsOfArgument = None
) -> accounts.AccountReport:
    """Return a participant's rebates and interest."""
    log = store.open_for_reading()
    return accounts.account(log, participant, position_of(log, as_of))


def list_installments(
    store: Store, claim: str | None = None, as_of: AsOfArgument = None
) -> list[accounts.Installment]:
    """Return the installment schedule of one claim, or of every claim."""
    log = store.open_for_reading()
    return accounts.installments(log, position_of(log, as_of), claim)


def list_claims(
    store: Store, on: DateArgument | None = None, *, only_open: bool = False
) -> list[claims.ClaimSummary]:
    """Return each claim's state and next deadline. Deadlines are judged on the date `on`."""
    day = parse_date_or_today(on)
    log = store.open_for_reading()
    return claims.work_list(log, day, position_of(log), only_open=only_open)


def get_claim(store: Store, claim: str, on: DateArgument | None = None) -> claims.ClaimDetail:
    """Return one claim with its intervals, shares and installments."""
    day = parse_date_or_today(on)
    log = store.open_for_reading()
    return claims.claim_detail(log, claim, day, position_of(log))


def list_balances(store: Store, as_of: AsOfArgument = None) -> list[accounts.Balance]:
    """Return what each participant owes on claims, and what it has yet to receive."""
    log = store.open_for_reading()
    return accounts.balances(log, position_of(log, as_of))


def list_holidays(store: Store, year: int | None = None) -> list[Holiday]:
    """Return the holidays of a year, or of every year that claim deadlines use."""
    return holidays_in_use(store.open_for_reading(), year, manila_today())


def list_intervals(
    store: Store, period: str, as_of: AsOfArgument = None, progress: Progress | None = None
) -> list[intervals.RegionInterval]:
    """Return the energy and the load-weighted price of each interval and region in a period."""
    period = parse_period(period)
    log = store.open_for_reading()
    return intervals.intervals(log, period, position_of(log, as_of), progress)


def list_gaps(
    store: Store,
    period: str,
    *,
    through: DateArgument | None = None,
    as_of: AsOfArgument = None,
    progress: Progress | None = None,
) -> list[gaps.MissingRange]:
    """Return the ranges for which each meter or resource lacks data, up to the date `through`."""
    period = parse_period(period)
    last_date = None if through is None else parse_date(through)
    log = store.open_for_reading()
    if log.is_mirror:
        problem = Diagnostic(
            "mirror_has_no_facts",
            "this is a mirror, which has statements but not the data behind them",
            hint="give the ledger that this mirror follows with --db",
        )
        raise LedgerError(problem)
    market = Market(Facts(log, Cutoff(position_of(log, as_of))), progress)
    return gaps.list_missing_ranges(market, period, last_date)


def iter_administered_prices(
    store: Store, period: str, *, resource: str | None = None, as_of: AsOfArgument = None
) -> Iterator[intervals.AdministeredPrice]:
    """Return a period's administered prices. The store must stay open while they are read."""
    period = parse_period(period)
    log = store.open_for_reading()
    position = None if as_of in (None, "") else position_of(log, as_of)
    return intervals.administered_prices(log, period, position, resource)
