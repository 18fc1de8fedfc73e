"""A period's surplus and LRCC: from upstream, or from its readings, prices and contracts (NSS 2, 5.1)."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ledger.domain.billing_period import SurplusOrigin
from ledger.errors import Held
from ledger.messages.facts import SurplusComputed
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES
from ledger.messages.statement import LineKey
from ledger.rules.arrays import BigInts, Ints, Mask
from ledger.rules.interval_range import AnyTerm
from ledger.rules.money import ZERO, Money, Quantity, pesos
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import Problem, Problems, format_names
from ledger.settlement.trading.trading_day import Part, TradingDay

# Sees each term as it is added up, and explanations are built this way.
Watcher = Callable[[TradingDay, Part, AnyTerm], None]
_WITHDRAWAL, _INJECTION = "withdrawal", "injection"


@dataclass(frozen=True)
class Surplus:
    source: SurplusOrigin
    amount: Money
    lrcc: dict[str, Money]
    withdrawal: dict[str, Quantity] | None
    lines: dict[LineKey, Money] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    receipt: int | None = None  # of the upstream message
    injection: dict[str, Quantity] = field(default_factory=dict)  # an upstream surplus gives none


def has_readings(market: Market, period: str, allow_gaps: bool) -> bool:
    return any(
        market.has_rows(kind, period) for kind in (READINGS, METER_DATA, *[SCHEDULES] * allow_gaps)
    )


def surplus_of(
    market: Market,
    period: str,
    allow_gaps: bool,
    fixed: SurplusOrigin = "none",
    watcher: Watcher | None = None,
) -> Surplus:
    """`fixed` is the source that the period's final run used, if it had one."""
    facts, source = market.facts, str(fixed)
    upstream = facts.one(SurplusComputed, period)
    if fixed == "none":
        source = facts.settings(period).surplus_source
        # The setting outlasts the period that needed it, so it must not hide a period's only source.
        if bool(upstream) != (source == "upstream") and not has_readings(
            market, period, allow_gaps
        ):
            source = "upstream" if upstream else "intervals"
        elif source == "auto" and upstream:
            raise Held([
                f"{period} has both an upstream surplus and readings; set `surplus_source` to `upstream` or"
                " `intervals` (wesm.settings.changed)"
            ])  # fmt: skip
    if source != "upstream":
        return surplus_from_intervals(market, period, allow_gaps, watcher)
    if upstream is None:
        other = "change `surplus_source`" if fixed == "none" else "retract this request"
        raise Held([f"{period} takes its surplus from upstream, and has none; send it, or {other}"])
    fact = facts.require_no_conflict(upstream)
    return Surplus("upstream", fact.amount, fact.lrcc, fact.energy_mwh, receipt=upstream.receipt)


class _DaySums(NamedTuple):
    by_owner: dict[str, BigInts]  # exact amounts by kind, and energy; the last item is for no owner
    problems: Problems
    with_data: Mask  # by resource, as is the next
    estimated: Ints


def _add_up(market: Market, day: TradingDay, watcher: Watcher | None) -> _DaySums:
    sums: dict[str, BigInts] = defaultdict(lambda: np.zeros(len(day.registry.owners) + 1, object))
    for part, term in day.terms():
        resources, amounts = term.amounts()
        np.add.at(sums[term.rule.kind], part.layout.owner[resources], amounts)
        if watcher:
            watcher(day, part, term)
    for part in day.parts if sums else ():
        withdrawal = part.stretch.withdrawal.sum(axis=0)
        injection = part.stretch.mwh.sum(axis=0) + withdrawal
        np.add.at(sums[_WITHDRAWAL], part.layout.owner, withdrawal.astype(object))
        np.add.at(sums[_INJECTION], part.layout.owner, injection.astype(object))
    for observe in market.observers:
        observe(day)
    estimated = np.zeros(day.width, np.int64)
    if not day.is_empty and day.readings.any_estimated:
        estimated = day.readings.estimated.sum(axis=0, where=~day.scheduled)
    return _DaySums(dict(sums), day.problems, day.with_data, estimated)


def _verdict(market: Market, period: str, allow_gaps: bool, days: list[_DaySums]) -> list[str]:
    """The notes for the statement. Raises Held if the run cannot go ahead."""
    registry, problems = market.registry, Problems()
    for day in days:
        problems.merge(day.problems)
    seen = np.any([day.with_data for day in days], axis=0)
    # A resource known only from the operator's files is in service in the periods in which it appears.
    absent = {resource for resource in registry.provisional if not seen[registry.column[resource]]}
    problems.excuse(Problem.NO_READING, absent)
    if absent:
        spells = registry.meters.registration_periods.items()
        problems.excuse(
            Problem.NO_METER_DATA, [m for m, some in spells if {s.resource for s in some} <= absent]
        )
    problems.holds += registry.holds
    holds, notes = problems.verdict(allow_gaps, registry)
    if not seen.any():
        empty = f"gap: {period} has no readings and no upstream surplus"
        if allow_gaps:
            notes.insert(0, f"{empty}; zero was taken")
        else:
            holds.insert(0, f"{empty}; send either, or request the run again with --allow-gaps")
    if holds:
        raise Held(holds)
    if (estimated := np.sum([day.estimated for day in days], axis=0)).any():
        names = [registry.resources[column] for column in np.flatnonzero(estimated)]
        notes.append(
            f"{Quantity(sum(estimated.tolist()))} MWh was estimated, by the meters of {format_names(names)}"
        )
    return notes


def surplus_from_intervals(
    market: Market, period: str, allow_gaps: bool, watcher: Watcher | None = None
) -> Surplus:
    days = market.map_days(period, allow_gaps, lambda day: _add_up(market, day, watcher))
    notes = _verdict(market, period, allow_gaps, days)
    sums: dict[str, BigInts] = {}
    for day in days:
        for kind, by_owner in day.by_owner.items():
            sums[kind] = sums.get(kind, 0) + by_owner
    totals = {
        kind: dict(zip(market.registry.owners, each[:-1], strict=True))
        for kind, each in sums.items()
    }
    withdrawal, injection = (
        {owner: Quantity(units) for owner, units in totals.pop(kind, {}).items() if units}
        for kind in (_WITHDRAWAL, _INJECTION)
    )
    lrcc = {
        owner: amount
        for owner, exact in totals.pop("lrcc", {}).items()
        if (amount := pesos(exact)) > ZERO
    }
    lines = {
        LineKey(owner, kind, period): amount
        for kind, by_name in totals.items()
        for owner, exact in by_name.items()
        if (amount := pesos(exact))
    }
    if lines and not withdrawal:
        notes.append("no resource withdrew energy; check that loads' readings are negative")
    source: SurplusOrigin = (
        "intervals" if lines or any(day.with_data.any() for day in days) else "none"
    )
    return Surplus(
        source, -Money.total(lines.values()), lrcc, withdrawal, lines, notes, injection=injection
    )
