"""A period's surplus and LRCC: from upstream, or from its readings, prices and contracts (NSS 2, 5.1)."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ledger.domain.billing_period import Source
from ledger.errors import Held
from ledger.messages.facts import SurplusComputed
from ledger.messages.rows import READINGS, SCHEDULES
from ledger.messages.statement import LineKey
from ledger.rules.arrays import BigInts, Mask, sum_products
from ledger.rules.money import ZERO, Money, Quantity, pesos
from ledger.rules.stretch import Term
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.problems import Problem, Problems
from ledger.settlement.trading.trading_day import Part, TradingDay

# Sees each term as it is added up, with its exact amount by column. Explanations are built this way.
Watcher = Callable[[TradingDay, Part, Term, BigInts], None]
_WITHDRAWAL = "withdrawal"


@dataclass(frozen=True)
class Surplus:
    source: Source
    amount: Money
    lrcc: dict[str, Money]
    withdrawal: dict[str, Quantity] | None
    lines: dict[LineKey, Money] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    receipt: int | None = None  # of the upstream message


def has_readings(market: Market, period: str, allow_gaps: bool) -> bool:
    return market.has_rows(READINGS, period) or (allow_gaps and market.has_rows(SCHEDULES, period))


def surplus_of(
    market: Market, period: str, allow_gaps: bool, fixed: Source = "none", watcher: Watcher | None = None
) -> Surplus:
    """`fixed` is the source that the period's final run used, if it had one."""
    facts, source = market.facts, str(fixed)
    upstream = facts.one(SurplusComputed, period)
    if fixed == "none":
        source = facts.settings(period).surplus_source
        # The setting outlasts the period that needed it, so it must not hide a period's only source.
        if bool(upstream) != (source == "upstream") and not has_readings(market, period, allow_gaps):
            source = "upstream" if upstream else "intervals"
        elif source == "auto" and upstream:
            raise Held([
                f"{period} has both an upstream surplus and readings; set `surplus_source` to `upstream` or"
                " `intervals` (wesm.settings.changed)"
            ])  # fmt: skip
    if source != "upstream":
        return from_intervals(market, period, allow_gaps, watcher)
    if upstream is None:
        other = "change `surplus_source`" if fixed == "none" else "retract this request"
        raise Held([f"{period} takes its surplus from upstream, and has none; send it, or {other}"])
    fact = facts.undisputed(upstream)
    return Surplus("upstream", fact.amount, fact.lrcc, fact.energy_mwh, receipt=upstream.receipt)


def from_intervals(market: Market, period: str, allow_gaps: bool, watcher: Watcher | None = None) -> Surplus:
    registry = market.registry

    def add_up(day: TradingDay) -> tuple[dict[str, BigInts], Problems, Mask]:
        sums: dict[str, BigInts] = defaultdict(lambda: np.zeros(len(registry.owners) + 1, object))
        for part, term in day.terms():
            amounts = sum_products(term.price, term.mwh)
            np.add.at(sums[term.rule.kind], part.layout.owner[term.resource], amounts)
            if watcher:
                watcher(day, part, term, amounts)
        for part in day.parts if sums else ():
            np.add.at(
                sums[_WITHDRAWAL], part.layout.owner, part.stretch.withdrawal.sum(axis=0).astype(object)
            )
        for observe in market.observers:
            observe(day)
        return sums, day.problems, np.asarray((day.metered | day.scheduled).any(axis=0))

    totals: dict[str, Counter[str]] = defaultdict(Counter)
    problems, seen = Problems(), np.zeros(len(registry.resources), bool)
    for sums, found, with_rows in market.each_day(period, allow_gaps, add_up):
        for kind, by_owner in sums.items():
            totals[kind].update(dict(zip(registry.owners, by_owner[:-1], strict=True)))
        problems.merge(found)
        seen |= with_rows
    # A resource known only from the operator's files is in service in the periods in which it appears.
    problems.excuse(Problem.NO_READING, [r for r in registry.provisional if not seen[registry.column[r]]])
    problems.holds += registry.holds
    holds, notes = problems.verdict(allow_gaps)
    if not seen.any():
        empty = f"gap: {period} has no readings and no upstream surplus"
        if allow_gaps:
            notes.insert(0, f"{empty}; zero was taken")
        else:
            holds.insert(0, f"{empty}; send either, or request the run again with --allow-gaps")
    if holds:
        raise Held(holds)
    withdrawal = {
        owner: Quantity(units) for owner, units in totals.pop(_WITHDRAWAL, Counter()).items() if units
    }
    lrcc = {
        owner: amount
        for owner, exact in totals.pop("lrcc", Counter()).items()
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
    source: Source = "intervals" if seen.any() or lines else "none"
    return Surplus(source, -Money.total(lines.values()), lrcc, withdrawal, lines, notes)
