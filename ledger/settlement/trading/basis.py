"""Summarizes the facts behind a period's trading, so that a change shows without recalculating."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from ledger.errors import Held
from ledger.messages.facts import AdministeredPriceSupplied, InterventionDeclared
from ledger.messages.rows import CONDITIONS, DISPATCH, ROW_KINDS, SCHEDULES, RowKind
from ledger.rules.calendar import SLOTS, Interval, trading_dates
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.settlement.facts.registration_periods import EVER, in_force
from ledger.settlement.facts.registry import Registry

# A set of tuples that is only ever compared with another.
Summary = frozenset[tuple[object, ...]]
# Only claims read these rows.
_CLAIM_ROW_KINDS = (DISPATCH, CONDITIONS)
# These fields of a registration period say when it applies and where it came from.
_FIELDS_THAT_ARE_NOT_TERMS = ("first", "last", "receipt")


def row_kinds(allow_gaps: bool) -> tuple[RowKind, ...]:
    """Return the kinds of row that a period's trading reads. A new kind is included by default."""
    unread = _CLAIM_ROW_KINDS if allow_gaps else (*_CLAIM_ROW_KINDS, SCHEDULES)
    return tuple(kind for kind in ROW_KINDS.values() if kind not in unread)


def _terms_of(registration: Any) -> tuple[object, ...]:
    """Return what a registration period says about its resource or meter, without its dates."""
    fields = registration._asdict()
    return tuple(value for name, value in fields.items() if name not in _FIELDS_THAT_ARE_NOT_TERMS)


class _RegistrationHistory:
    """The registration periods of all resources, or of all meters, by name."""

    def __init__(self, registrations: Mapping[str, Sequence[Any]]) -> None:
        """Separate the registrations that apply at all times from those that start or end."""
        # Most registrations never change, so they are summarized once for all periods.
        permanent = set()
        self._changing: dict[str, Sequence[Any]] = {}
        for name, periods in registrations.items():
            if len(periods) == 1 and (periods[0].first, periods[0].last) == (0, EVER):
                permanent.add((name, _terms_of(periods[0])))
            else:
                self._changing[name] = periods
        self._permanent: Summary = frozenset(permanent)

    def summarize(self, first: int, last: int) -> Summary:
        """Summarize the registrations in effect from interval `first` to interval `last`.

        The summary is only compared with another, to see whether a registration has changed since a
        run. It has an entry for each resource or meter with its registered values, and with their
        first and last interval if they do not apply throughout.
        """
        entries: list[tuple[object, ...]] = []
        for name, periods in self._changing.items():
            for start, end, terms in _merge_equal_terms(periods, first, last):
                applies_throughout = (start, end) == (first, last)
                entries.append((name, terms) if applies_throughout else (name, terms, start, end))
        return self._permanent.union(entries) if entries else self._permanent


def _merge_equal_terms(
    periods: Sequence[Any], first: int, last: int
) -> list[tuple[int, int, object]]:
    """Return the start, end and terms of the registration periods between two intervals.

    Consecutive periods with the same terms are merged, so the way they were sent does not matter.
    """
    merged: list[tuple[int, int, object]] = []
    for start, end, registration in in_force(periods, first, last):
        terms = _terms_of(registration)
        if merged:
            previous_start, previous_end, previous_terms = merged[-1]
            if previous_end + 1 == start and previous_terms == terms:
                merged[-1] = (previous_start, end, terms)
                continue
        merged.append((start, end, terms))
    return merged


class TradingBasis:
    """The registrations, interventions and settings that apply to the intervals of a period.

    It does not cover interval rows, or the earlier weeks that an administered price reads.
    """

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._registry = Registry(facts)
        self._members = Members(facts)
        self._resources = _RegistrationHistory(self._registry.registration_periods)
        self._meters = _RegistrationHistory(self._registry.meters.registration_periods)

    def summarize(self, period: str) -> dict[str, object]:
        """Return summaries of what a period's trading depends on, to compare with another version.

        Each key is the name by which a change in that summary is reported to the user. Of the
        settings, only the length of an interval is compared here.
        """
        days = trading_dates(period)
        first = Interval.at(days[0], 0)
        last = Interval.at(days[-1], SLOTS - 1)
        owners_billed_through_others = self._members.indirect_in(period) & self._resource_owners
        return {
            "registrations": self._resources.summarize(first, last),
            "meters": self._meters.summarize(first, last),
            "interventions": self._summarize_interventions(first, last),
            "supplied prices": self._summarize_supplied_prices(first, last),
            "direct members": owners_billed_through_others,
            "settings": self._interval_minutes(period),
        }

    @cached_property
    def _resource_owners(self) -> frozenset[str]:
        return frozenset(self._registry.owners)

    def _summarize_interventions(self, first: int, last: int) -> Summary:
        """Summarize the interventions between two intervals, including conflicting versions."""
        declarations = [
            version.fact
            for recorded in self._facts.current(InterventionDeclared).values()
            for version in (recorded, *recorded.conflicting)
        ]
        return frozenset(
            (
                max(first, declared.first_interval),
                min(last, declared.last_interval),
                frozenset(declared.regions or ()),
                frozenset(declared.resources or ()),
                frozenset((declared.reference_nodes or {}).items()),
            )
            for declared in declarations
            if declared.first_interval <= last and first <= declared.last_interval
        )

    def _summarize_supplied_prices(self, first: int, last: int) -> Summary:
        """Summarize the supplied prices between two intervals, including conflicting versions."""
        prices = [
            version.fact
            for recorded in self._facts.current(AdministeredPriceSupplied).values()
            for version in (recorded, *recorded.conflicting)
        ]
        return frozenset(
            (price.resource, price.first_interval, min(last, price.last_interval), price.price)
            for price in prices
            if price.first_interval <= last and first <= price.last_interval
        )

    def _interval_minutes(self, period: str) -> int | None:
        """Return the length of the period's intervals, or None if its settings conflict."""
        try:
            return self._facts.settings(period).interval_minutes
        except Held:
            return None
