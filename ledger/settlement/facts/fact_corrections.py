"""Notices about what a new fact does, or fails to do, to the earlier facts of its type."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from ledger.diagnostics import Diagnostic, plural
from ledger.messages import codec
from ledger.messages.facts import (
    Fact,
    FindingAccepted,
    HolidayDeclared,
    SettingsChanged,
    SettlementApproved,
)
from ledger.rules.settings import INHERITED_SETTINGS
from ledger.settlement.facts import notices, ranges
from ledger.settlement.facts.fact_resolution import describe_fact, retract_command
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notices import is_table, limit_notices, notice_values, replace_command
from ledger.settlement.facts.revision_matching import (
    LoggedFact,
    RevisionMatcher,
    is_likely_correction,
)
from ledger.store import names, receipts
from ledger.store.bodies import TOPICS
from ledger.store.records import FactRecorded

# A revision is compared with the facts in its own page of the stream and in the page before.
_SEARCH_PAGE_SIZE = 1000
_MAX_FACTS_NAMED = 5


class FactCorrections:
    """Compares some facts with the other revisions of their keys, including retracted ones."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._senders = facts.senders
        self._revisions_by_key: dict[tuple[str, Hashable], list[LoggedFact]] = {}
        self._matchers: dict[tuple[str, int], RevisionMatcher] = {}

    def check_new_facts(self, new_facts: Sequence[LoggedFact]) -> list[Diagnostic]:
        """Return all notices about facts that have just arrived."""
        self._load_revisions(new_facts)
        corrections = [
            new
            for new in new_facts
            if (new.fact.revision or len(self._revisions_of(new)) > 1) and self._is_active(new)
        ]
        found = []
        for message_type, of_type in _group_by_type(corrections).items():
            conflicts = [notice for new in of_type if (notice := self._check_conflict(new))]
            found += limit_notices(self._facts, conflicts, message_type)
        for new in corrections:
            found += self._check_settings(new)
        found += self.find_unmatched_revisions(corrections)
        found += self._check_corrected_tables(corrections)
        return found

    def _load_revisions(self, logged_facts: Iterable[LoggedFact]) -> None:
        """Read and cache every visible revision of these facts' keys, retracted or not."""
        unread = {
            _full_key(logged.fact): logged.fact
            for logged in logged_facts
            if _full_key(logged.fact) not in self._revisions_by_key
        }
        self._revisions_by_key |= {key: [] for key in unread}
        lookup_names = {names.of_key(fact) for fact in unread.values()}
        for entry in self._facts.log.look_up(lookup_names, 0, self._facts.known.position):
            if entry.topic == TOPICS[FactRecorded]:
                logged = LoggedFact.from_entry(entry)
                if _full_key(logged.fact) in unread and self._is_visible(logged):
                    self._revisions_by_key[_full_key(logged.fact)].append(logged)

    def _revisions_of(self, logged: LoggedFact) -> list[LoggedFact]:
        """Return the cached facts with this fact's type and key, in order of arrival."""
        return self._revisions_by_key[_full_key(logged.fact)]

    def _is_visible(self, logged: LoggedFact) -> bool:
        """Return whether the fact's message is not hidden by the cutoff."""
        hidden = self._facts.known.hidden
        return not hidden or not ranges.within(hidden, np.array([logged.receipt]))[0]

    def _is_active(self, logged: LoggedFact) -> bool:
        """Return whether the fact's message is neither retracted nor hidden."""
        return logged.receipt not in self._facts.retracted and self._is_visible(logged)

    def _is_in_effect(self, logged: LoggedFact) -> bool:
        """Return whether a fact is active, and no active fact of its key has a higher revision."""
        is_replaced = any(
            other.fact.revision > logged.fact.revision and self._is_active(other)
            for other in self._revisions_of(logged)
        )
        return self._is_active(logged) and not is_replaced

    def _check_conflict(self, new: LoggedFact) -> Diagnostic | None:
        """Return a notice if a new fact disagrees with an earlier one at the winning revision."""
        if not self._is_in_effect(new):
            return None
        for other in self._revisions_of(new):
            is_earlier_equal = (
                other.receipt < new.receipt and other.fact.revision == new.fact.revision
            )
            if is_earlier_equal and self._is_active(other) and _disagree(other.fact, new.fact):
                return self._describe_conflict(new, other)
        return None

    def _describe_conflict(self, new: LoggedFact, earlier: LoggedFact) -> Diagnostic:
        """Warn that a new fact disagrees with an earlier one of the same key and revision."""
        revision = new.fact.revision
        earlier_sender = self._senders[earlier.receipt]
        return Diagnostic(
            notices.CONFLICT,
            f"two messages disagree on {describe_fact(new.fact)}",
            f"The new {self._senders[new.receipt]} has the same revision ({revision}) as "
            f"{earlier_sender}, so neither replaces the other.",
            f"if the new message is right, send it again with revision {revision + 1}, "
            f"or run {retract_command(earlier_sender)}",
            notice_values(self._facts, [new.receipt, earlier.receipt], new.periods),
        )

    def _check_settings(self, new: LoggedFact) -> Iterator[Diagnostic]:
        """Yield a notice for each settings message that loses values because of the new one.

        The winning revision for a period replaces all lower ones, including any settings that it
        does not repeat. Only `INHERITED_SETTINGS` are kept.
        """
        if not isinstance(new.fact, SettingsChanged):
            return
        active = [other for other in self._revisions_of(new) if self._is_active(other)]
        highest = max(other.fact.revision for other in active)
        winners = [other for other in active if other.fact.revision == highest]
        kept = {name for winner in winners for name in _settings_in(winner)}
        kept.update(INHERITED_SETTINGS)
        for loser in _find_replaced_settings(new, active, winners):
            lost = {name: value for name, value in _settings_in(loser).items() if name not in kept}
            if lost:
                yield self._describe_lost_settings(new, winners[-1], loser, lost)

    def _describe_lost_settings(
        self, new: LoggedFact, winner: LoggedFact, loser: LoggedFact, lost: dict[str, object]
    ) -> Diagnostic:
        """Describe the settings that `loser` gave and `winner` omits. `new` is one of the two."""
        (from_period,) = new.periods
        revision = winner.fact.revision
        data = codec.encode({"from_period": from_period, "revision": revision, **lost}).decode()
        other = winner if loser is new else loser
        return Diagnostic(
            notices.SETTING_RESET,
            f"revision {revision} of the settings from {from_period} leaves out {', '.join(lost)}",
            f"That revision is {self._senders[winner.receipt]}. It replaces "
            f"{self._senders[loser.receipt]}, so an earlier period's value or the default applies. "
            "Messages with the same revision are combined if they give different settings.",
            f"to keep what was set, send {SettingsChanged.TYPE} with {data}",
            notice_values(self._facts, [new.receipt, other.receipt], new.periods)
            | {"settings": list(lost), "data": data},
        )

    def find_unmatched_revisions(self, revised: Sequence[LoggedFact]) -> list[Diagnostic]:
        """Return a notice for each revision above 0 whose key has never had a lower revision."""
        self._load_revisions(revised)
        unmatched = [logged for logged in revised if self._is_unmatched(logged)]
        found = []
        for message_type, of_type in _group_by_type(unmatched).items():
            of_type_notices = [notice for new in of_type if (notice := self._check_unmatched(new))]
            found += limit_notices(self._facts, of_type_notices, message_type)
        return found

    def _is_unmatched(self, logged: LoggedFact) -> bool:
        """Return whether a fact is an active revision above 0 with no lower revision of its key."""
        revision = logged.fact.revision
        has_lower = any(other.fact.revision < revision for other in self._revisions_of(logged))
        return revision > 0 and not has_lower and self._is_active(logged)

    def _check_unmatched(self, new: LoggedFact) -> Diagnostic | None:
        """Return a notice about a revision that replaced nothing, unless it has been dealt with.

        It has been if the most similar earlier fact is retracted, or a retraction came with it.
        """
        similar = self._matcher_for(new).find_most_similar(new.fact)
        if similar and not self._is_active(similar):
            return None
        intended = similar if similar and is_likely_correction(new.fact, similar.fact) else None
        any_retraction_counts = intended is None or is_table(self._senders[new.receipt])
        if any_retraction_counts and notices.came_with_a_retraction(self._facts, new.receipt):
            return None
        return self._describe_unmatched(new, intended)

    def _matcher_for(self, new: LoggedFact) -> RevisionMatcher:
        """Return a matcher over the visible facts that are near this one in its stream."""
        page = new.version // _SEARCH_PAGE_SIZE
        if (new.stream, page) not in self._matchers:
            after_version = max(page - 1, 0) * _SEARCH_PAGE_SIZE
            entries = self._facts.log.after_version(
                new.stream, after_version, 2 * _SEARCH_PAGE_SIZE, self._facts.known.position
            )
            candidates = filter(self._is_visible, map(LoggedFact.from_entry, entries))
            self._matchers[new.stream, page] = RevisionMatcher(list(candidates))
        return self._matchers[new.stream, page]

    def _describe_unmatched(self, new: LoggedFact, intended: LoggedFact | None) -> Diagnostic:
        """Describe a revision that replaced nothing, naming the fact it was probably meant for."""
        sender = self._senders[new.receipt]
        detail = f"It is {sender}, and no earlier message has the same key."
        hint = "if it corrects another message, retract that with `wesm-ledger retract SOURCE ID`"
        concerned = [new.receipt]
        if intended:
            earlier = self._senders[intended.receipt]
            detail += (
                f" The earlier {earlier} remains in effect for {describe_fact(intended.fact)}."
            )
            command = replace_command(sender, new.fact.revision, earlier)
            hint = f"if it corrects that message, run {command}"
            concerned.append(intended.receipt)
        return Diagnostic(
            notices.REPLACED_NOTHING,
            f"revision {new.fact.revision} of {describe_fact(new.fact)} replaced nothing",
            detail,
            hint,
            notice_values(self._facts, concerned, new.periods),
        )

    def _check_corrected_tables(self, corrections: Sequence[LoggedFact]) -> Iterator[Diagnostic]:
        """Warn of each imported table of facts that a corrected table replaces only in part.

        A table of facts is stored as one message for each row. It is identified here by the receipt
        number of its first message.
        """
        correction_by_table: dict[int, LoggedFact] = {}
        for new in corrections:
            replaced = self._find_replaced_table_row(new)
            if replaced:
                first_receipt, _ = self._senders.span_of(replaced.receipt)
                correction_by_table.setdefault(first_receipt, new)
        for first_receipt, new in correction_by_table.items():
            remaining = self._find_remaining_rows(first_receipt, new)
            if remaining:
                yield self._describe_remaining_rows(new, remaining)

    def _find_replaced_table_row(self, new: LoggedFact) -> LoggedFact | None:
        """Return the fact that the new one directly replaces, if both came from tables."""
        lower = [
            other for other in self._revisions_of(new) if other.fact.revision < new.fact.revision
        ]
        if not lower or not is_table(self._senders[new.receipt]):
            return None
        replaced = max(lower, key=lambda other: (other.fact.revision, other.receipt))
        return replaced if is_table(self._senders[replaced.receipt]) else None

    def _find_remaining_rows(self, earlier_receipt: int, new: LoggedFact) -> list[LoggedFact]:
        """Return the earlier table's facts that the new table neither repeats nor replaces."""
        # A table's rows are separate messages that arrived together. These are their receipts.
        earlier_table = set(self._senders.came_with(earlier_receipt))
        new_table = set(self._senders.came_with(new.receipt))
        candidates = [
            logged
            for logged in self._read_facts(earlier_table - new_table)
            if logged.fact.TYPE == new.fact.TYPE and logged.fact.revision < new.fact.revision
        ]
        self._load_revisions(candidates)
        return [logged for logged in candidates if self._is_in_effect(logged)]

    def _read_facts(self, wanted_receipts: set[int]) -> Iterator[LoggedFact]:
        """Yield the facts that the messages with these receipts brought, in order."""
        log = self._facts.log
        spans = {self._senders.span_of(receipt) for receipt in sorted(wanted_receipts)}
        for first, stop in sorted(spans):
            start, end = receipts.positions_of(log, first, first)
            for entry in log.scan_topic(TOPICS[FactRecorded], start, end):
                if entry.body.receipt in wanted_receipts and first <= entry.body.receipt < stop:
                    yield LoggedFact.from_entry(entry)

    def _describe_remaining_rows(self, new: LoggedFact, remaining: list[LoggedFact]) -> Diagnostic:
        """Warn that a corrected table leaves these facts of the earlier table in effect."""
        sender = self._senders[new.receipt]
        earlier = self._senders[remaining[0].receipt]
        named = ", ".join(describe_fact(logged.fact) for logged in remaining[:_MAX_FACTS_NAMED])
        if len(remaining) > _MAX_FACTS_NAMED:
            named += f" and {len(remaining) - _MAX_FACTS_NAMED:,} more"
        command = replace_command(sender, new.fact.revision, earlier)
        concerned = [new.receipt, *(logged.receipt for logged in remaining)]
        periods = [period for logged in remaining for period in logged.periods]
        return Diagnostic(
            notices.LEFT_IN_EFFECT,
            f"{sender.origin.place} revises an earlier import of {earlier.origin.place}, "
            f"but leaves {plural(len(remaining), 'row')} of it in effect",
            f"Not replaced: {named}. Each row is a separate message, and the first is {earlier}.",
            f"if such a row should no longer apply, run {command}",
            notice_values(self._facts, concerned, periods) | {"rows": len(remaining)},
        )


def _full_key(fact: Fact) -> tuple[str, Hashable]:
    """Return what identifies a fact among facts of all types: its type and its natural key."""
    return fact.TYPE, fact.key


def _settings_in(logged: LoggedFact) -> dict[str, object]:
    assert isinstance(logged.fact, SettingsChanged)
    return logged.fact.changes


def _find_replaced_settings(
    new: LoggedFact, active: list[LoggedFact], winners: list[LoggedFact]
) -> list[LoggedFact]:
    """Return the settings messages that stop applying, or never apply, when `new` arrives.

    Args:
        active: All unretracted messages for the same period, in order of arrival.
        winners: Those among them with the highest revision.
    """
    if new.fact.revision < winners[0].fact.revision:
        arrived_after_winner = new.receipt > winners[0].receipt
        return [new] if arrived_after_winner else []
    lower = [other for other in active if other.fact.revision < new.fact.revision]
    if new.receipt != winners[-1].receipt or not lower:
        return []
    previous_revision = max(other.fact.revision for other in lower)
    return [
        other
        for other in lower
        if other.fact.revision == previous_revision and other.receipt < new.receipt
    ]


def _group_by_type(logged_facts: Iterable[LoggedFact]) -> dict[str, list[LoggedFact]]:
    groups = defaultdict(list)
    for logged in logged_facts:
        groups[logged.fact.TYPE].append(logged)
    return groups


def _disagree(first: Fact, second: Fact) -> bool:
    """Return whether two facts with the same key and revision contradict each other.

    Settings conflict only where both give the same setting, and holidays only on whether the day is
    a working day. Approvals and acceptances never conflict.
    """
    if isinstance(first, SettingsChanged) and isinstance(second, SettingsChanged):
        given_by_both = first.changes.keys() & second.changes.keys()
        return any(first.changes[name] != second.changes[name] for name in given_by_both)
    if isinstance(first, HolidayDeclared) and isinstance(second, HolidayDeclared):
        return first.working != second.working
    return first != second and not isinstance(first, SettlementApproved | FindingAccepted)
