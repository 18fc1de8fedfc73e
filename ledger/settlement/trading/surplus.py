"""A period's surplus and LRCC, taken from upstream or calculated from intervals (NSS 2, 5.1)."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import SurplusOrigin
from ledger.errors import Held
from ledger.messages.facts import SurplusComputed
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.messages.statement import LineKey
from ledger.rules.arrays import BigInts, Mask
from ledger.rules.estimation import EnergySource
from ledger.rules.interval_range import AnyTerm
from ledger.rules.money import ZERO, Money, Quantity, pesos
from ledger.settlement.facts.registry import Registry
from ledger.settlement.trading.energy_sources import EnergyBySource, write_source_notes
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import (
    ALLOW_GAPS_HINT,
    DataProblem,
    DataProblems,
    DataVerdict,
)
from ledger.settlement.trading.trading_day import DayPart, TradingDay

# In place of a source, this lets the period's data and settings choose one. It is also what a run
# records for a period that had no data, so that an adjustment of that period chooses again.
CHOOSE_SOURCE: SurplusOrigin = "none"

# Is called with each term as it is added up. Explanations are built this way.
Watcher = Callable[[TradingDay, DayPart, AnyTerm], None]


@dataclass(frozen=True)
class Surplus:
    """A period's trading result. `lrcc`, `withdrawal` and `injection` are by participant.

    Attributes:
        lines: The trading lines. An upstream surplus has none.
        notes: The notes for the statement.
        receipt: For an upstream surplus, the receipt of its message.
        gaps: The gaps that `allow_gaps` let through.
        energy_sources: For each participant, how much energy is actual, estimated or missing.
    """

    source: SurplusOrigin
    amount: Money
    lrcc: dict[str, Money]
    withdrawal: dict[str, Quantity] | None
    lines: dict[LineKey, Money] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    receipt: int | None = None
    injection: dict[str, Quantity] = field(default_factory=dict)
    gaps: list[Diagnostic] = field(default_factory=list)
    energy_sources: dict[str, EnergyBySource] = field(default_factory=dict)


def has_readings(market: Market, period: str, allow_gaps: bool) -> bool:
    """Return whether a period has readings or meter data, or schedules that can replace them."""
    kinds = [READINGS, METER_DATA]
    if allow_gaps:
        kinds.append(SCHEDULES)
    return any(market.has_rows(kind, period) for kind in kinds)


def surplus_of(
    market: Market,
    period: str,
    allow_gaps: bool,
    fixed: SurplusOrigin = CHOOSE_SOURCE,
    watcher: Watcher | None = None,
) -> Surplus:
    """Return a period's surplus from the source that applies, or raise Held.

    `fixed` is the source that the period's final run used, or CHOOSE_SOURCE to choose one now.
    """
    source = _choose_source(market, period, allow_gaps) if fixed == CHOOSE_SOURCE else fixed
    if source != "upstream":
        return surplus_from_intervals(market, period, allow_gaps, watcher)
    upstream = market.facts.one(SurplusComputed, period)
    if upstream is None:
        alternative = (
            "change `surplus_source`" if fixed == CHOOSE_SOURCE else "retract this request"
        )
        missing = Diagnostic(
            "missing_upstream_surplus",
            f"{period} takes its surplus from upstream, and has none",
            hint=f"send the surplus (wesm.surplus.computed), or {alternative}",
            values={"period": period},
        )
        raise Held([missing])
    fact = market.facts.require_no_conflict(upstream)
    return Surplus("upstream", fact.amount, fact.lrcc, fact.energy_mwh, receipt=upstream.receipt)


def _choose_source(market: Market, period: str, allow_gaps: bool) -> SurplusOrigin:
    """Choose between an upstream surplus and interval data. Raise Held if that is ambiguous.

    The setting `surplus_source` also applies to later periods, so it is ignored for a period that
    has no readings. It must not hide such a period's only source.
    """
    setting = market.facts.settings(period).surplus_source
    has_upstream = market.facts.one(SurplusComputed, period) is not None
    if has_upstream and setting == "upstream":
        return "upstream"
    if not has_upstream and setting != "upstream":
        return "intervals"
    if not has_readings(market, period, allow_gaps):
        return "upstream" if has_upstream else "intervals"
    if setting == "auto":
        ambiguous = Diagnostic(
            "ambiguous_surplus_source",
            f"{period} has both an upstream surplus and readings",
            hint="set `surplus_source` to `upstream` or `intervals` (wesm.settings.changed)",
            values={"period": period},
        )
        raise Held([ambiguous])
    return setting


class _DaySums(NamedTuple):
    """One day's sums. Arrays by owner have an extra last item, for resources with no owner.

    Attributes:
        amounts: For each kind of line, and for `lrcc`, the unrounded amount by owner.
        withdrawal: The energy withdrawn by owner, in millionths of a MWh. `injection` is alike.
        with_data: For each resource, whether the day has any data for it.
        by_source: A (sources, owners) table. See `DaySources.total_by_owner`.
        estimated_ids: The meters or resources that have each kind of estimate.
    """

    amounts: dict[str, BigInts]
    withdrawal: BigInts
    injection: BigInts
    problems: DataProblems
    with_data: Mask
    by_source: BigInts
    estimated_ids: dict[EnergySource, set[str]]


def surplus_from_intervals(
    market: Market, period: str, allow_gaps: bool, watcher: Watcher | None = None
) -> Surplus:
    """Calculate a period's trading lines, LRCC and surplus from interval data, or raise Held."""
    days = market.map_days(period, allow_gaps, lambda day: _add_up_day(market, day, watcher))
    verdict = _check_period(market.registry, period, allow_gaps, days)
    if verdict.hold_reasons:
        raise Held(verdict.hold_reasons)

    owners = market.registry.owners
    amounts = _round_amounts(owners, days)
    lrcc = {owner: amount for owner, amount in amounts.pop("lrcc", {}).items() if amount > ZERO}
    lines = {
        LineKey(owner, kind, period): amount
        for kind, by_owner in amounts.items()
        for owner, amount in by_owner.items()
    }
    withdrawal = _total_energy(owners, (day.withdrawal for day in days))
    by_source = np.sum([day.by_source for day in days], axis=0)
    estimated_ids = [day.estimated_ids for day in days]
    is_estimating = market.facts.settings(period).estimation == "auto"
    notes = verdict.notes + write_source_notes(by_source.sum(axis=1), estimated_ids, is_estimating)
    if lines and not withdrawal:
        notes.append("no resource withdrew energy; check that loads' readings are negative")
    has_data = bool(lines) or any(day.with_data.any() for day in days)
    return Surplus(
        source="intervals" if has_data else "none",
        amount=-Money.total(lines.values()),
        lrcc=lrcc,
        withdrawal=withdrawal,
        lines=lines,
        notes=notes,
        injection=_total_energy(owners, (day.injection for day in days)),
        gaps=verdict.allowed_gaps,
        energy_sources={
            owner: EnergyBySource.from_totals(totals)
            for owner, totals in zip(owners, by_source.T[:-1], strict=True)
            if totals.any()
        },
    )


def _add_up_day(market: Market, day: TradingDay, watcher: Watcher | None) -> _DaySums:
    """Add up one day's amounts and energy by owner, and show the day to the market's observers."""

    def zeros_by_owner() -> BigInts:
        return np.zeros(len(day.registry.owners) + 1, object)

    amounts: dict[str, BigInts] = defaultdict(zeros_by_owner)
    for part, term in day.terms():
        resources, term_amounts = term.amounts()
        np.add.at(amounts[term.rule.kind], part.layout.owner[resources], term_amounts)
        if watcher:
            watcher(day, part, term)
    withdrawal = zeros_by_owner()
    injection = zeros_by_owner()
    if amounts:
        for part in day.parts:
            withdrawn = part.intervals.withdrawal.sum(axis=0)
            injected = part.intervals.mwh.sum(axis=0) + withdrawn
            np.add.at(withdrawal, part.layout.owner, withdrawn.astype(object))
            np.add.at(injection, part.layout.owner, injected.astype(object))
    for observe in market.observers:
        observe(day)
    sources = day.sources
    return _DaySums(
        amounts=dict(amounts),
        withdrawal=withdrawal,
        injection=injection,
        by_source=sources.total_by_owner(withdrawal + injection),
        estimated_ids=sources.name_estimated(),
        problems=day.problems,
        with_data=day.with_data,
    )


def _round_amounts(owners: list[str], days: list[_DaySums]) -> dict[str, dict[str, Money]]:
    """Return the period's non-zero amounts by kind and owner, each rounded once to centavos."""
    exact: dict[str, BigInts] = {}
    for day in days:
        for kind, by_owner in day.amounts.items():
            exact[kind] = exact.get(kind, 0) + by_owner
    rounded = {}
    for kind, by_owner in exact.items():
        amounts = zip(owners, map(pesos, by_owner[:-1]), strict=True)
        rounded[kind] = {owner: amount for owner, amount in amounts if amount}
    return rounded


def _total_energy(owners: list[str], daily_energy: Iterable[BigInts]) -> dict[str, Quantity]:
    """Add up each day's energy by owner, and return the totals that are not zero."""
    totals = np.sum(list(daily_energy), axis=0)[:-1]
    return {owner: Quantity(units) for owner, units in zip(owners, totals, strict=True) if units}


def _check_period(
    registry: Registry, period: str, allow_gaps: bool, days: list[_DaySums]
) -> DataVerdict:
    """Combine the days' problems into the period's hold reasons and notes."""
    problems = DataProblems()
    for day in days:
        problems.merge(day.problems)
    problems.hold_reasons += registry.hold_reasons
    has_data = np.asarray(np.any([day.with_data for day in days], axis=0))
    _discard_gaps_of_absent_resources(problems, registry, has_data)
    verdict = problems.decide(allow_gaps, registry)
    if not has_data.any():
        empty = Diagnostic(
            "empty_period",
            f"gap: {period} has no readings and no upstream surplus",
            hint="send the readings or the surplus",
            values={"period": period},
        )
        if allow_gaps:
            verdict.notes.insert(0, f"{empty.message}; zero was taken")
            verdict.allowed_gaps.insert(0, empty)
        else:
            verdict.hold_reasons.insert(0, replace(empty, hint=f"{empty.hint}, {ALLOW_GAPS_HINT}"))
    return verdict


def _discard_gaps_of_absent_resources(
    problems: DataProblems, registry: Registry, has_data: Mask
) -> None:
    """Forget the gaps of provisional resources with no data in the period, and of their meters.

    A resource that is known only from the operator's files is in service only in the periods in
    which it appears. `has_data` has an item for each resource.
    """
    absent = {name for name in registry.provisional if not has_data[registry.column[name]]}
    if not absent:
        return
    absent_meters = [
        meter
        for meter, periods in registry.meters.registration_periods.items()
        if all(period.resource in absent for period in periods)
    ]
    problems.discard(DataProblem.NO_READING, absent)
    problems.discard(DataProblem.NO_METER_DATA, absent_meters)
