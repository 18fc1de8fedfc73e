"""Declares what each kind of input cannot change, so that change detection can skip work.

Nothing has to be added here for a result to be right. A kind of fact, a kind of row or a setting
that is not listed is assumed to affect every period, and change detection then recalculates the
period to find out. An entry only makes that quicker.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from datetime import date, timedelta
from enum import Enum, auto
from typing import Any

from ledger.errors import Held
from ledger.messages import facts as kinds
from ledger.messages.facts import Fact
from ledger.messages.rows import METER_DATA, PRICES, READINGS, ROW_KINDS, SCHEDULES, RowKind
from ledger.rules.administered_price import WEEKS_BACK
from ledger.rules.calendar import MANILA, period_of, shift, trading_dates
from ledger.rules.estimation import WEEKS_SEARCHED
from ledger.rules.settings import Settings
from ledger.settlement.facts.facts import Facts


class Effect(Enum):
    """The most that a kind of fact can do to a period that is already final."""

    # It never changes the period's own amounts. If it moves money, a later statement bills that.
    NOTHING = auto()
    # It can change the period's interest, pool, taxes or claims, but not its surplus.
    NOT_SURPLUS = auto()
    # It replaces the surplus of the one period under which it is filed.
    UPSTREAM_SURPLUS = auto()
    # It changes the surplus only in ways that `TradingBasis` shows.
    TRADING_BASIS = auto()
    ANYTHING = auto()


def _from_the_start(fact: Fact) -> str:
    """Return the empty period, which sorts before all others: the fact can affect any period."""
    return ""


@dataclass(frozen=True)
class InputScope:
    """Limits what a kind of fact can change. The defaults limit nothing.

    Attributes:
        first_period: Returns the earliest period that a fact can affect, or "" for any period.
    """

    effect: Effect = Effect.ANYTHING
    first_period: Callable[[Any], str] = _from_the_start


def _from_its_period(fact: kinds.ParticipantRegistered | kinds.TaxStatusDeclared) -> str:
    """Return the first period that a fact applies to, or the empty text if it applies to all."""
    return fact.from_period or ""


def _from_its_start(fact: kinds.ResourceRegistered | kinds.MeterRegistered) -> str:
    """Return the period of the day before a registration starts, or "" if it has no start."""
    if fact.since is None:
        return ""
    return period_of(fact.since.astimezone(MANILA).date() - timedelta(days=1))


def _from_its_first_interval(
    fact: kinds.InterventionDeclared | kinds.AdministeredPriceSupplied,
) -> str:
    """Return the billing period in which a fact's range of intervals begins."""
    return period_of(fact.first_interval.trading_date)


def _first_period_of_rate(fact: kinds.TbillPublished) -> str:
    """Return the earliest billing period that a T-bill rate can affect.

    That is the period before the one in which it takes effect, because a period's rebates fall due
    in the next period, and late interest uses the rate on the due date.
    """
    return shift(period_of(fact.effective), -1)


def _first_period_of_settings(fact: kinds.SettingsChanged) -> str:
    """Return the period before the settings' own, whose late interest falls due under them."""
    return shift(fact.from_period, -1)


_NO_EFFECT = InputScope(Effect.NOTHING)

FACT_SCOPES: dict[type[Fact], InputScope] = {
    kinds.SurplusComputed: InputScope(Effect.UPSTREAM_SURPLUS),
    kinds.ParticipantRegistered: InputScope(Effect.TRADING_BASIS, _from_its_period),
    kinds.ResourceRegistered: InputScope(Effect.TRADING_BASIS, _from_its_start),
    kinds.MeterRegistered: InputScope(Effect.TRADING_BASIS, _from_its_start),
    kinds.GeneratorsListed: InputScope(Effect.TRADING_BASIS),
    kinds.ResourcesObserved: InputScope(Effect.TRADING_BASIS),
    kinds.InterventionDeclared: InputScope(Effect.TRADING_BASIS, _from_its_first_interval),
    kinds.AdministeredPriceSupplied: InputScope(Effect.TRADING_BASIS, _from_its_first_interval),
    # Each setting is declared separately, in DECLARED_SETTINGS.
    kinds.SettingsChanged: InputScope(Effect.TRADING_BASIS, _first_period_of_settings),
    kinds.PoolOpened: InputScope(Effect.NOT_SURPLUS),
    kinds.TbillPublished: InputScope(Effect.NOT_SURPLUS, _first_period_of_rate),
    kinds.TaxStatusDeclared: InputScope(Effect.NOT_SURPLUS, _from_its_period),
    kinds.DistributionReleased: InputScope(Effect.NOT_SURPLUS, lambda fact: fact.period),
    # The next final run reviews the claims and their deadlines, and bills what has changed.
    kinds.CompensationApproved: _NO_EFFECT,
    kinds.ClaimFiled: _NO_EFFECT,
    kinds.ClaimDocumented: _NO_EFFECT,
    kinds.ClaimDecided: _NO_EFFECT,
    kinds.HolidayDeclared: _NO_EFFECT,
    kinds.PaymentReceived: _NO_EFFECT,
    # The next final run bills these too.
    kinds.PriorSurplusDeclared: _NO_EFFECT,
    kinds.LumpSumReceived: _NO_EFFECT,
    kinds.PassOnReported: _NO_EFFECT,
    kinds.ConsumptionRecorded: _NO_EFFECT,
    kinds.DistributionDeferred: _NO_EFFECT,
    kinds.SettlementRequested: _NO_EFFECT,
    kinds.SettlementApproved: _NO_EFFECT,
    kinds.FindingAccepted: _NO_EFFECT,
    # It is only printed on the bills.
    kinds.IssuerDeclared: _NO_EFFECT,
    # A retraction counts as a change of the message that it names.
    kinds.MessageRetracted: _NO_EFFECT,
}

# The settings whose effect on a period's surplus is known. `interval_minutes` is in `TradingBasis`,
# `estimation` has its lookbacks, `surplus_source` is compared by those who choose a source, and the
# others have no such effect.
DECLARED_SETTINGS = frozenset(
    """
    interval_minutes estimation surplus_source
    business_days retention_percent spread_percent day_count deficit tolerance_mwh rate_impact_limit
    allocation vat_percent ewt_percent correction_documents review strict_import
    dead_days least_loss_percent most_loss_percent loss_change_percent load_change_factor
    market_change_factor least_demand_mw most_demand_mw most_resource_mw least_price most_price
    price_parts_tolerance price_change_factor share_change_factor contract_load_factor
    least_tbill_percent most_tbill_percent tbill_change_percent surplus_change_factor most_surplus
    preliminary_change_percent backup_difference_percent
    """.split()  # noqa: SIM905
)

# No calculation reads rows from further back than an administered price does.
MAX_LOOKBACK = timedelta(weeks=WEEKS_BACK)


def scope_of(kind: type[Fact]) -> InputScope:
    """Return what a kind of fact can change. A kind that is not declared can change anything."""
    return FACT_SCOPES.get(kind, InputScope())


def undeclared_settings(settings: Settings) -> dict[str, object]:
    """Return the settings that are not declared here and do not have their default values."""
    return {
        field.name: getattr(settings, field.name)
        for field in fields(settings)
        if field.name not in DECLARED_SETTINGS and getattr(settings, field.name) != field.default
    }


@dataclass(frozen=True)
class Lookback:
    """Rows that a period's trading may read in addition to its own.

    Attributes:
        name: What a change in those rows is reported as.
        reading_days: The trading dates that may read the rows, or None if any of them may.
        days: The trading dates of the rows.
        estimating_periods: The periods of those dates that have `estimation` on, if that changes
            how the rows are read.
    """

    name: str
    reading_days: frozenset[date] | None
    row_kinds: tuple[RowKind, ...]
    days: frozenset[date]
    estimating_periods: frozenset[str] = frozenset()


def unlimited_lookback(period: str) -> Lookback:
    """Return every kind of row, on the period's dates and as far back as any calculation reads."""
    own_days = trading_dates(period)
    first_day = own_days[0] - MAX_LOOKBACK
    day_count = (own_days[-1] - first_day).days + 1
    days = frozenset(first_day + timedelta(days=offset) for offset in range(day_count))
    return Lookback("data from earlier weeks", None, tuple(ROW_KINDS.values()), days)


def declared_lookbacks(facts: Facts, period: str) -> list[Lookback]:
    """Return the other rows that a period may read while only declared inputs are in use."""
    return [*_administered_price_lookbacks(facts, period), *_estimation_lookbacks(facts, period)]


def _administered_price_lookbacks(facts: Facts, period: str) -> list[Lookback]:
    """Return the earlier rows from which a period's administered prices are calculated, if any.

    Each day with an intervention uses the same weekday of earlier weeks.
    """
    administered_days = _days_under_intervention(facts, period)
    if not administered_days:
        return []
    earlier_days = frozenset(
        day - timedelta(weeks=weeks)
        for day in administered_days
        for weeks in range(1, WEEKS_BACK + 1)
    )
    row_kinds = (READINGS, METER_DATA, SCHEDULES, PRICES)
    # An earlier period's `estimation` setting decides whether its schedules can weight a price. The
    # lookback includes that setting, so that a change of the setting is detected too.
    earlier_periods = {period_of(day) for day in earlier_days}
    estimating = frozenset(earlier for earlier in earlier_periods if _is_estimating(facts, earlier))
    lookback = Lookback(
        name="administered prices",
        reading_days=administered_days,
        row_kinds=row_kinds,
        days=earlier_days,
        estimating_periods=estimating,
    )
    return [lookback]


def _is_estimating(facts: Facts, period: str) -> bool:
    """Return whether a period's `estimation` is `auto`, or False if its settings conflict."""
    try:
        return facts.settings(period).estimation == "auto"
    except Held:
        return False


def _estimation_lookbacks(facts: Facts, period: str) -> list[Lookback]:
    """Return the rows that a period's estimates may read, if its setting `estimation` is on.

    These are the period's schedules, and the readings and meter data of the weeks before it.
    """
    if not _is_estimating(facts, period):
        return []
    own_days = trading_dates(period)
    day_count = timedelta(weeks=WEEKS_SEARCHED).days
    earlier_days = frozenset(own_days[0] - timedelta(days) for days in range(1, day_count + 1))
    return [
        Lookback("estimates", None, (SCHEDULES,), frozenset(own_days)),
        Lookback("estimates", None, (READINGS, METER_DATA), earlier_days),
    ]


def _days_under_intervention(facts: Facts, period: str) -> frozenset[date]:
    """Return the period's trading dates on which any intervention is in force."""
    days: set[date] = set()
    for recorded in facts.current(kinds.InterventionDeclared).values():
        first = recorded.fact.first_interval.trading_date
        last = recorded.fact.last_interval.trading_date
        if period_of(first) <= period <= period_of(last):
            days.update(day for day in trading_dates(period) if first <= day <= last)
    return frozenset(days)
