"""Decide the value of each setting in each period, from the messages that change settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ledger.errors import Held
from ledger.messages.facts import SettingsChanged
from ledger.rules.settings import INHERITED_SETTINGS, Settings
from ledger.settlement.facts.fact_resolution import (
    RecordedFact,
    describe_fact_conflict,
    highest_revisions,
)
from ledger.store.receipts import SenderLookup
from ledger.version import EDITION_OF_INHERITED_SETTINGS

_Change = RecordedFact[SettingsChanged]


class SettingResolver:
    """The settings of every period. A value applies from its `from_period` until it is changed."""

    def __init__(
        self,
        changes: Sequence[_Change],
        senders: SenderLookup,
        what_if: Mapping[str, Any],
        edition: int,
    ) -> None:
        """Find the messages that decide each setting, under an edition of the rules.

        Args:
            changes: Every unretracted change of settings, in order of arrival.
            senders: Names the messages in a conflict.
            what_if: Settings that override the recorded ones in every period.
        """
        self._sources = _find_deciding_changes(changes, edition)
        self._senders = senders
        self._what_if = what_if
        self._by_period: dict[str, Settings] = {}

    def resolve_all(self, period: str) -> Settings:
        """Return the settings that apply to a period. Raise Held if they conflict."""
        if period not in self._by_period:
            values: dict[str, Any] = {}
            for from_period, sources in self._sources.items():
                if from_period <= period:
                    values |= {name: self._agreed_value(name, sources[name]) for name in sources}
            self._by_period[period] = Settings(**{**values, **self._what_if})
        return self._by_period[period]

    def resolve_one(self, period: str, name: str) -> Any:
        """Return one setting of a period. Raise Held only if that very setting is in conflict."""
        if name in self._what_if:
            return self._what_if[name]
        for from_period, sources in reversed(self._sources.items()):
            if from_period <= period and name in sources:
                return self._agreed_value(name, sources[name])
        return getattr(Settings(), name)

    def _agreed_value(self, name: str, changes: list[_Change]) -> object:
        """Return a setting's value in messages of one revision. Raise Held if they disagree."""
        first = changes[0]
        value = getattr(first.fact, name)
        for other in changes[1:]:
            if getattr(other.fact, name) != value:
                conflict = replace(first, conflicting=(other,))
                raise Held([describe_fact_conflict(conflict, self._senders)])
        return value


def _find_deciding_changes(
    changes: Sequence[_Change], edition: int
) -> dict[str, dict[str, list[_Change]]]:
    """Return the messages that decide each setting, by `from_period` in order and then by name.

    The highest revision for a period decides. If it omits one of `INHERITED_SETTINGS`, the highest
    lower revision that gives that setting decides it.
    """
    inherited = INHERITED_SETTINGS if edition >= EDITION_OF_INHERITED_SETTINGS else ()
    winners = highest_revisions(changes)
    ordered = sorted(changes, key=lambda change: (change.fact.from_period, -change.fact.revision))
    sources: dict[str, dict[str, list[_Change]]] = {}
    for change in ordered:
        fact = change.fact
        is_highest = fact.revision == winners[fact.key].fact.revision
        by_name = sources.setdefault(fact.from_period, {})
        for name in fact.changes:
            is_outranked = name in by_name and by_name[name][0].fact.revision > fact.revision
            if (is_highest or name in inherited) and not is_outranked:
                by_name.setdefault(name, []).append(change)
    return sources
