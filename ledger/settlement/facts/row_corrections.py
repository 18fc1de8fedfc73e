"""Notices about what new interval rows do, or fail to do, to the earlier rows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ledger.diagnostics import Diagnostic, plural
from ledger.messages.rows import RowKind
from ledger.settlement.facts import notices
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notices import is_table, limit_notices, notice_values, replace_command
from ledger.settlement.facts.row_tally import MessagePair, RowHistory, RowTally
from ledger.settlement.facts.stored_rows import parse_row_stream
from ledger.store import receipts
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST
from ledger.store.records import Block

# Two messages are of a similar size if neither has more than this many times the other's rows.
_SIMILAR_SIZE_FACTOR = 2
# The number of signs, out of three, that a message was meant to replace all of another.
_MIN_SIGNS_OF_REPLACEMENT = 2


def check_new_rows(facts: Facts, streams: Iterable[str], new_receipts: range) -> list[Diagnostic]:
    """Return all notices about new messages' rows, given the streams that those rows are in."""
    found = []
    for kind, of_kind in _group_by_kind(streams).items():
        tally = RowTally(facts, new_receipts)
        for stream in of_kind:
            history = RowHistory(facts, stream)
            if history.has_corrections(new_receipts):
                tally.add_day(history)
        _add_other_days_of_covered_tables(facts, kind, tally)
        writer = _RowNotices(facts, tally)
        found += limit_notices(facts, writer.list_conflicts(), kind.type)
        found += limit_notices(facts, writer.list_unmatched(tally.unmatched), kind.type)
        found += limit_notices(facts, writer.list_partly_replaced(tally.covered), kind.type)
    return found


def check_revised_rows(facts: Facts, streams: Iterable[str]) -> list[Diagnostic]:
    """Return notices about the revisions in these streams that have probably missed their target.

    These are messages that replaced nothing at all, and corrected tables that both add rows and
    leave some of the earlier table's rows in effect, as happens when a row's key is corrected.
    """
    found = []
    for kind, of_kind in _group_by_kind(streams).items():
        if all(RowHistory(facts, stream).all_revisions_replace() for stream in of_kind):
            continue
        tally = RowTally(facts, range(1, LATEST))
        for stream in of_kind:
            tally.add_day(RowHistory(facts, stream))
        wholly_unmatched = [new for new in tally.unmatched if _is_wholly_unmatched(tally, new)]
        with_changed_keys = [
            (new, earlier)
            for new, earlier in tally.covered
            if new in tally.unmatched and _covers_half(tally, new, earlier)
        ]
        writer = _RowNotices(facts, tally)
        found += limit_notices(facts, writer.list_unmatched(wholly_unmatched), kind.type)
        found += limit_notices(facts, writer.list_partly_replaced(with_changed_keys), kind.type)
    return found


def _group_by_kind(streams: Iterable[str]) -> dict[RowKind, list[str]]:
    groups = defaultdict(list)
    for stream in sorted(streams):
        kind, _ = parse_row_stream(stream)
        groups[kind].append(stream)
    return groups


def _add_other_days_of_covered_tables(facts: Facts, kind: RowKind, tally: RowTally) -> None:
    """Add to the tally the days on which a corrected table has rows and its correction has none."""
    covered_messages = sorted({earlier for _, earlier in tally.covered})
    commits = {
        receipts.positions_of(facts.log, receipt, receipt)
        for receipt in covered_messages
        if is_table(facts.senders[receipt])
    }
    for start, end in commits:
        streams = facts.log.streams_between(TOPICS[Block], start, min(end, facts.known.position))
        for stream in _group_by_kind(streams)[kind]:
            if stream not in tally.streams:
                tally.add_day(RowHistory(facts, stream))


def _is_wholly_unmatched(tally: RowTally, new: int) -> bool:
    """Return whether none of the rows of the message with this receipt replaced anything."""
    return tally.unmatched[new].count == tally.total[new]


def _covers_half(tally: RowTally, new: int, earlier: int) -> bool:
    """Return whether a new message replaces or repeats at least half of an earlier one's rows."""
    return 2 * tally.covered[new, earlier] >= tally.total[earlier]


def _find_closest(tally: RowTally, new: int, overlaps: Mapping[int, int]) -> list[int]:
    """Return the messages of a similar size to `new` that have the largest count in `overlaps`."""
    size = tally.total[new]
    similar = [
        other
        for other in overlaps
        if max(size, tally.total[other]) <= _SIMILAR_SIZE_FACTOR * min(size, tally.total[other])
    ]
    largest = max((overlaps[other] for other in similar), default=0)
    return [other for other in similar if overlaps[other] == largest]


class _RowNotices:
    """Turns a tally into notices. Messages are identified by their receipts."""

    def __init__(self, facts: Facts, tally: RowTally) -> None:
        self._facts = facts
        self._senders = facts.senders
        self._tally = tally

    def _replace_command(self, new: int, earlier: int) -> str:
        """Return the command that removes the earlier message. Both are given by receipt number."""
        revision = self._tally.revision[new]
        return replace_command(self._senders[new], revision, self._senders[earlier])

    def _are_tables(self, *message_receipts: int) -> bool:
        """Return whether all of these messages were made from tables in files."""
        return all(is_table(self._senders[receipt]) for receipt in message_receipts)

    def list_conflicts(self) -> list[Diagnostic]:
        """Return a notice for each pair of a new and an earlier message whose rows conflict."""
        found = []
        for (new, earlier), rows in self._tally.conflicts.items():
            revision = self._tally.revision[new]
            notice = Diagnostic(
                notices.CONFLICT,
                f"{plural(rows.count, 'conflicting row')} in {self._senders[new]}",
                f"The earlier {self._senders[earlier]} has the same revision ({revision}) and "
                f"other values, for example for {rows.example}.\n"
                "A run that needs these rows is held until the conflict is resolved.",
                f"if the new message is right, send it again with revision {revision + 1}; "
                f"to remove all of the earlier one, run {self._replace_command(new, earlier)}",
                notice_values(self._facts, [new, earlier], rows.periods)
                | {"rows": rows.count, "example": rows.example},
            )
            found.append(notice)
        return found

    def list_unmatched(self, new_messages: Iterable[int]) -> list[Diagnostic]:
        """Return a notice for each of these revisions, unless its sender has dealt with it.

        The sender has if the most likely target is retracted, or a retraction came with it.
        """
        found = []
        for new in new_messages:
            intended = self._find_intended_message(new)
            likely_targets = _find_closest(self._tally, new, self._tally.same_time[new])
            if intended:
                likely_targets = [intended]
            if any(target in self._facts.retracted for target in likely_targets):
                continue
            any_retraction_counts = intended is None or self._are_tables(new)
            if any_retraction_counts and notices.came_with_a_retraction(self._facts, new):
                continue
            found.append(self._describe_unmatched(new, intended))
        return found

    def _find_intended_message(self, new: int) -> int | None:
        """Return the one earlier message that an unmatched revision was probably meant for.

        It shares an id with the revision, in the same intervals. Between two tables the intervals
        may differ, since a corrected table can correct its times.
        """
        overlaps = self._tally.same_id[new]
        closest = _find_closest(self._tally, new, overlaps)
        if len(closest) != 1:
            return None
        earlier = closest[0]
        return earlier if overlaps[earlier] > 0 or self._are_tables(new, earlier) else None

    def _describe_unmatched(self, new: int, intended: int | None) -> Diagnostic:
        """Describe a revision whose rows replaced nothing, naming its likely target if known.

        `new` and `intended` are the receipt numbers of the revision's message and of that target.
        """
        rows = self._tally.unmatched[new]
        is_wholly_unmatched = _is_wholly_unmatched(self._tally, new)
        subject = str(self._senders[new])
        if not is_wholly_unmatched:
            subject = f"{plural(rows.count, 'row')} of {subject}"
        detail = f"It has revision {self._tally.revision[new]}, but no earlier row is for "
        detail += f"{rows.example}."
        concerned = [new]
        hint = "if it corrects another message, retract that with `wesm-ledger retract SOURCE ID`"
        if intended and is_wholly_unmatched:
            detail += f" The earlier {self._senders[intended]} remains in effect."
            hint = f"if it corrects that message, run {self._replace_command(new, intended)}"
            concerned.append(intended)
        elif self._are_tables(new):
            hint += ", or import this file again with --replace ID"
        return Diagnostic(
            notices.REPLACED_NOTHING,
            f"{subject} replaced nothing",
            detail,
            hint,
            notice_values(self._facts, concerned, rows.periods)
            | {"rows": rows.count, "example": rows.example},
        )

    def list_partly_replaced(self, pairs: Iterable[MessagePair]) -> list[Diagnostic]:
        """Return a notice for each earlier message that was probably meant to be replaced whole."""
        tally = self._tally
        covering_messages = defaultdict(list)
        for new, earlier in pairs:
            is_conflict = (new, earlier) in tally.conflicts
            if earlier in tally.remaining and new != earlier and not is_conflict:
                covering_messages[earlier].append(new)
        found = []
        for earlier, candidates in covering_messages.items():
            new = max(candidates, key=lambda candidate: tally.covered[candidate, earlier])
            if self._looks_like_a_replacement(new, earlier):
                found.append(self._describe_remaining_rows(new, earlier))
        return found

    def _looks_like_a_replacement(self, new: int, earlier: int) -> bool:
        """Return whether a new message seems meant to replace all of an earlier one.

        A live feed revises single rows all the time, so a higher revision alone is not enough.
        """
        signs = [
            self._tally.revision[new] > self._tally.revision[earlier],
            self._are_tables(new, earlier),
            _covers_half(self._tally, new, earlier),
        ]
        return signs.count(True) >= _MIN_SIGNS_OF_REPLACEMENT

    def _describe_remaining_rows(self, new: int, earlier: int) -> Diagnostic:
        """Warn that a new message replaces only part of an earlier one.

        Both are given by receipt.
        """
        rows = self._tally.remaining[earlier]
        is_revision = self._tally.revision[new] > self._tally.revision[earlier]
        action = "revises" if is_revision else "repeats much of"
        return Diagnostic(
            notices.LEFT_IN_EFFECT,
            f"{self._senders[new]} leaves {plural(rows.count, 'earlier row')} in effect",
            f"It {action} {self._senders[earlier]}, but does not replace all of its rows."
            f" For example, the row that covers {rows.example} still applies.",
            f"if it should replace all of that message, run {self._replace_command(new, earlier)}",
            notice_values(self._facts, [new, earlier], rows.periods)
            | {"rows": rows.count, "example": rows.example},
        )
