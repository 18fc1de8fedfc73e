"""What new interval rows do to the earlier ones, message by message."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby

from ledger.settlement.facts.day_rows import KINDS, DayRows
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notice import (
    MOST_OF_A_KIND,
    Notice,
    came_with_a_retraction,
    the_rest,
    withdraw_command,
)
from ledger.settlement.facts.row_tally import Tally
from ledger.store import receipts
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST
from ledger.store.receipts import TABLE_SOURCES
from ledger.store.records import Block


class RowCorrections:
    """For the messages with receipts from `first` to `last`."""

    def __init__(self, facts: Facts, first: int = 1, last: int = LATEST) -> None:
        self.facts, self.senders, self.first, self.last = facts, facts.senders, first, last

    def notices(self, streams: Sequence[str]) -> Iterator[Notice]:
        for name, some in _by_kind(streams):
            tally = Tally(self.facts, self.first, self.last)
            for stream in some:
                day = DayRows.read(self.facts, stream)
                if not day.are_ordinary(self.first, self.last):
                    tally.add(stream, day)
            self._add_other_days(name, tally)
            unmatched = self._unmatched(tally, partly=True)
            for found in (self._ties(tally), unmatched, self._left_standing(tally, tally.covered)):
                yield from _at_most(list(found), name)

    def replaced_nothing(self, streams: Sequence[str]) -> Iterator[Notice]:
        """Also a corrected table with rows that are new, which leaves some of the earlier one's standing."""
        for name, some in _by_kind(streams):
            if all(DayRows.read(self.facts, stream).revisions_all_replace() for stream in some):
                continue
            tally = Tally(self.facts, self.first, self.last)
            for stream in some:
                tally.add(stream, DayRows.read(self.facts, stream))
            rekeyed = [
                pair
                for pair in tally.covered
                if pair[0] in tally.unmatched and _covers_most(tally, *pair)
            ]
            for found in (
                self._unmatched(tally, partly=False),
                self._left_standing(tally, rekeyed),
            ):
                yield from _at_most(list(found), name)

    def _add_other_days(self, name: str, tally: Tally) -> None:
        """An earlier table may have rows on dates that its correction does not."""
        log = self.facts.log
        tables = filter(self._is_table, sorted({earlier for _, earlier in tally.covered}))
        batches = {receipts.positions_of(log, earlier, earlier) for earlier in tables}
        for start, end in batches:
            for stream in log.streams_between(
                TOPICS[Block], start, min(end, self.facts.known.position)
            ):
                if stream.startswith(f"{name}/") and stream not in tally.streams:
                    tally.add(stream, DayRows.read(self.facts, stream))

    def _is_table(self, receipt: int) -> bool:
        return self.senders[receipt].source in TABLE_SOURCES

    def _remedy(self, tally: Tally, new: int, earlier: int) -> str:
        return withdraw_command(self.senders[new], tally.revision[new], self.senders[earlier])

    def _ties(self, tally: Tally) -> Iterator[Notice]:
        for (new, earlier), rows in tally.tied.items():
            revision = tally.revision[new]
            text = (
                f"{self.senders[new]} ties with {self.senders[earlier]}: at revision {revision} they disagree on"
                f" {_rows(rows.count)}, such as {rows.example}, which holds a run; if the new one is right, send it"
                f" with revision {revision + 1}, or put it in place of all of the earlier one with"
                f" {self._remedy(tally, new, earlier)}"
            )
            yield Notice("tie", text, [new, earlier], sorted(rows.periods))

    def _unmatched(self, tally: Tally, partly: bool) -> Iterator[Notice]:
        for new, rows in tally.unmatched.items():
            is_whole = rows.count == tally.total[new]
            if not is_whole and not partly:
                continue
            meant = self._meant_for(tally, new)
            likeliest = [meant] if meant else _nearest(tally, new, tally.beside[new])
            if any(each in self.facts.retracted for each in likeliest):
                continue
            if (self._is_table(new) or not meant) and came_with_a_retraction(self.facts, new):
                continue
            text = f"{self.senders[new]} is revision {tally.revision[new]}, but "
            text += (
                "replaced nothing" if is_whole else f"{rows.count:,} of its rows replaced nothing"
            )
            text += f": no earlier row is for {rows.example}"
            if meant and is_whole:
                text += (
                    f", and {self.senders[meant]} still stands; if that is the one it corrects,"
                    f" run {self._remedy(tally, new, meant)}"
                )
            else:
                flag = "`wesm-ledger import FILE --replace ID` or " * self._is_table(new)
                text += f"; if it corrects another message, withdraw that with {flag}`wesm-ledger retract SOURCE ID`"
            named = [new, meant] if meant and is_whole else [new]
            yield Notice("replaced_nothing", text, named, sorted(rows.periods))

    def _meant_for(self, tally: Tally, new: int) -> int | None:
        """The one message that has its ids in its intervals. A corrected table may also have other times."""
        match _nearest(tally, new, tally.related[new]):
            case [only] if tally.related[new][only] or (
                self._is_table(new) and self._is_table(only)
            ):
                return only
        return None

    def _left_standing(self, tally: Tally, pairs: Iterable[tuple[int, int]]) -> Iterator[Notice]:
        """A feed revises single rows all the time, so that is said only of a table or of most of a message."""
        revisers = defaultdict(list)
        for new, earlier in pairs:
            if earlier in tally.standing and new != earlier and (new, earlier) not in tally.tied:
                revisers[earlier].append(new)
        for earlier, some in revisers.items():
            new, rows = (
                max(some, key=lambda new: tally.covered[new, earlier]),
                tally.standing[earlier],
            )
            is_revision, are_tables = (
                tally.revision[new] > tally.revision[earlier],
                self._is_table(new),
            )
            signs = [
                is_revision,
                are_tables and self._is_table(earlier),
                _covers_most(tally, new, earlier),
            ]
            if sum(signs) >= 2:
                text = (
                    f"{self.senders[new]} {'revises' if is_revision else 'repeats much of'} {self.senders[earlier]},"
                    f" but leaves {_rows(rows.count)} of it standing, such as {rows.example}; if the new one is"
                    f" meant to replace all of it, run {self._remedy(tally, new, earlier)}"
                )
                yield Notice("left_standing", text, [new, earlier], sorted(rows.periods))


def _by_kind(streams: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    for name, some in groupby(sorted(streams), lambda stream: stream.partition("/")[0]):
        yield name, list(some)


def _covers_most(tally: Tally, new: int, earlier: int) -> bool:
    return 2 * tally.covered[new, earlier] >= tally.total[earlier]


def _nearest(tally: Tally, new: int, rows: Mapping[int, int]) -> list[int]:
    """Of the lower messages of about its size, those with the most rows in its intervals."""
    alike = [
        other
        for other in rows
        if tally.total[other] <= 2 * tally.total[new] <= 4 * tally.total[other]
    ]
    most = max((rows[other] for other in alike), default=0)
    return [other for other in alike if rows[other] == most]


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _at_most(found: list[Notice], name: str) -> Iterator[Notice]:
    yield from found[:MOST_OF_A_KIND]
    if rest := found[MOST_OF_A_KIND:]:
        periods = sorted({period for notice in rest for period in notice.periods})
        yield the_rest(
            rest[0].kind, [notice.receipts[0] for notice in rest], KINDS[name].type, periods
        )
