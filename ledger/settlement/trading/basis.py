"""What a period's trading depends on, so that a change can be told without computing the period again."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from ledger.errors import Held
from ledger.messages.facts import AdministeredPriceSupplied, InterventionDeclared
from ledger.messages.rows import CONTRACTS, FLOWS, METER_DATA, PRICES, READINGS, SCHEDULES, RowKind
from ledger.rules.calendar import SLOTS, Interval, last_day, shift
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.registration_periods import EVER, S, in_force
from ledger.settlement.facts.registry import Members, Registry

Spans = frozenset[tuple[object, ...]]


def row_kinds(allow_gaps: bool) -> tuple[RowKind, ...]:
    """The kinds of row that a period's trading reads."""
    return (READINGS, METER_DATA, PRICES, CONTRACTS, FLOWS, *[SCHEDULES] * allow_gaps)


class _Timeline:
    """Who has what, and when. What holds for ever is the same in every period, and is gathered only once."""

    def __init__(self, spells: Mapping[str, Sequence[S]], terms: Callable[[S], object]) -> None:
        self._terms: Callable[[Any], object] = terms
        self._changing: dict[str, Sequence[Any]] = {}
        lasting = set()
        for name, some in spells.items():
            if len(some) == 1 and (some[0].first, some[0].last) == (0, EVER):
                lasting.add((name, terms(some[0])))
            else:
                self._changing[name] = some
        self._lasting: Spans = frozenset(lasting)

    def during(self, first: int, last: int) -> Spans:
        """Spells that say the same and follow each other count as one, however they were registered."""
        found: list[tuple[object, ...]] = []
        for name, some in self._changing.items():
            joined: list[tuple[int, int, object]] = []
            for start, end, spell in in_force(some, first, last):
                terms = self._terms(spell)
                follows = joined and joined[-1][1:] == (start - 1, terms)
                joined.append((joined.pop()[0] if follows else start, end, terms))
            for start, end, terms in joined:
                found.append(
                    (name, terms) if (start, end) == (first, last) else (name, terms, start, end)
                )
        return self._lasting.union(found) if found else self._lasting


class TradingBasis:
    """Every fact but the rows. Past weeks, which an administered price reads, are no part of it."""

    def __init__(self, facts: Facts) -> None:
        self._facts, self._registry, self._members = facts, Registry(facts), Members(facts)
        self._resources = _Timeline(
            self._registry.registration_periods, lambda spell: (spell.participant, spell.region)
        )
        self._meters = _Timeline(
            self._registry.meters.registration_periods, lambda spell: (spell.resource, spell.sign)
        )

    def of(self, period: str) -> dict[str, object]:
        """Values that differ, under the name of what changed, wherever the period's trading might."""
        first, last = (
            Interval.at(last_day(shift(period, -1)), SLOTS),
            Interval.at(last_day(period), SLOTS - 1),
        )
        return {
            "registrations": self._resources.during(first, last),
            "meters": self._meters.during(first, last),
            "interventions": self._interventions(first, last),
            "supplied prices": self._supplied_prices(first, last),
            "direct members": self._members.indirect_in(period) & self._owners,
            "settings": self._settings(period),
        }

    @cached_property
    def _owners(self) -> frozenset[str]:
        return frozenset(self._registry.owners)

    def _interventions(self, first: int, last: int) -> Spans:
        return frozenset(
            (
                max(first, fact.first_interval),
                min(last, fact.last_interval),
                frozenset(fact.regions or ()),
                frozenset(fact.resources or ()),
                frozenset((fact.reference_nodes or {}).items()),
            )
            for recorded in self._facts.current(InterventionDeclared).values()
            for fact in (each.fact for each in (recorded, *recorded.conflicting))
            if fact.first_interval <= last and first <= fact.last_interval
        )

    def _supplied_prices(self, first: int, last: int) -> Spans:
        return frozenset(
            (fact.resource, fact.first_interval, min(last, fact.last_interval), fact.price)
            for recorded in self._facts.current(AdministeredPriceSupplied).values()
            for fact in (each.fact for each in (recorded, *recorded.conflicting))
            if fact.first_interval <= last and first <= fact.last_interval
        )

    def _settings(self, period: str) -> object:
        try:
            return self._facts.settings(period).interval_minutes
        except Held:
            return None


def trading_basis(facts: Facts, period: str) -> dict[str, object]:
    """For many periods, keep one `TradingBasis`."""
    return TradingBasis(facts).of(period)
