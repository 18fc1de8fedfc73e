"""What a new fact does to the earlier ones with its key."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ledger.messages import codec
from ledger.messages.facts import Fact, HolidayDeclared, SettingsChanged, SettlementApproved
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notice import (
    MOST_OF_A_KIND,
    Notice,
    came_with_a_retraction,
    retract_command,
    the_rest,
    withdraw_command,
)
from ledger.settlement.facts.revision_matching import Candidates, Filed, is_well_founded
from ledger.store import names, receipts
from ledger.store.bodies import TOPICS
from ledger.store.receipts import TABLE_SOURCES
from ledger.store.records import FactRecorded

_LOOK_BACK = 1000  # facts of a type, among which the one that a revision was meant for is sought
_MOST_NAMED = 5


class FactCorrections:
    def __init__(self, facts: Facts) -> None:
        self.facts, self.senders = facts, facts.senders
        self._by_key: dict[tuple[str, object], list[Filed]] = {}

    def notices(self, new: Sequence[Filed]) -> list[Notice]:
        self._load(new)
        notable = [each for each in new if each.fact.revision or len(self._revisions(each)) > 1]
        standing = [each for each in notable if self._stands(each)]
        ties = [(each, notice) for each in standing if (notice := self._tie(each))]
        found = []
        for type, some in _by_type(each for each, _ in ties).items():
            found += [notice for each, notice in ties if type == each.fact.TYPE][:MOST_OF_A_KIND]
            if rest := some[MOST_OF_A_KIND:]:
                found.append(the_rest("tie", [each.receipt for each in rest], type, []))
        found += [notice for each in standing for notice in self._settings_reset(each)]
        return [*found, *self.replaced_nothing(standing), *self._left_standing(standing)]

    def _load(self, some: Iterable[Filed]) -> None:
        """Read every revision of these facts, retracted ones too."""
        wanted = {(each.fact.TYPE, each.fact.key): each.fact for each in some}
        wanted = {key: fact for key, fact in wanted.items() if key not in self._by_key}
        self._by_key |= {key: [] for key in wanted}
        for row in self.facts.log.named(
            {*map(names.of_key, wanted.values())}, 0, self.facts.known.position
        ):
            if row.topic == TOPICS[FactRecorded]:
                each = Filed.of(row)
                if (key := (each.fact.TYPE, each.fact.key)) in wanted and self._is_seen(each):
                    self._by_key[key].append(each)

    def _revisions(self, filed: Filed) -> list[Filed]:
        return self._by_key[filed.fact.TYPE, filed.fact.key]

    def _is_seen(self, filed: Filed) -> bool:
        hidden = self.facts.known.hidden
        return not hidden or not ranges.within(hidden, np.array([filed.receipt]))[0]

    def _stands(self, filed: Filed) -> bool:
        return filed.receipt not in self.facts.retracted and self._is_seen(filed)

    def _in_force(self, filed: Filed) -> bool:
        later = (
            other for other in self._revisions(filed) if other.fact.revision > filed.fact.revision
        )
        return self._stands(filed) and not any(map(self._stands, later))

    def _tie(self, new: Filed) -> Notice | None:
        for other in self._revisions(new) if self._in_force(new) else ():
            is_equal = other.receipt < new.receipt and other.fact.revision == new.fact.revision
            if is_equal and self._stands(other) and _disagree(other.fact, new.fact):
                earlier = self.senders[other.receipt]
                text = (
                    f"{self.senders[new.receipt]} ties with {earlier}: both give {new.subject} at revision"
                    f" {new.fact.revision}, and they disagree, so neither replaces the other; if the new one is"
                    f" right, send it with revision {new.fact.revision + 1}, or run {retract_command(earlier)}"
                )
                return Notice("tie", text, [new.receipt, other.receipt], new.periods)
        return None

    def _settings_reset(self, new: Filed) -> Iterator[Notice]:
        """A revision replaces every lower message for its period, with the settings that it does not repeat."""
        if not isinstance(new.fact, SettingsChanged):
            return
        standing = [each for each in self._revisions(new) if self._stands(each)]
        revisions = sorted({each.fact.revision for each in standing})
        top = [each for each in standing if each.fact.revision == revisions[-1]]
        if new.fact.revision < revisions[-1]:
            losers = [new] if new.receipt > top[0].receipt else []
        elif new.receipt == top[-1].receipt and len(revisions) > 1:
            replaced = [each for each in standing if each.fact.revision == revisions[-2]]
            losers = [each for each in replaced if each.receipt < new.receipt]
        else:
            return
        kept = {name for each in top for name in _settings(each)}
        for loser in losers:
            if lost := {
                name: value for name, value in _settings(loser).items() if name not in kept
            }:
                data = {"from_period": new.fact.from_period, "revision": revisions[-1], **lost}
                text = (
                    f"{self.senders[top[-1].receipt]} is revision {revisions[-1]} of the settings from"
                    f" {new.fact.from_period}, and leaves out {', '.join(lost)}, which"
                    f" {self.senders[loser.receipt]} set, so the earlier value or the default holds; to keep"
                    f" what was set, send {SettingsChanged.TYPE} with {codec.encode(data).decode()}"
                )
                other = top[-1] if loser is new else loser
                yield Notice("setting_reset", text, [new.receipt, other.receipt], new.periods)

    def replaced_nothing(self, revised: Sequence[Filed]) -> Iterator[Notice]:
        self._load(revised)
        lone = [
            each
            for each in revised
            if each.fact.revision
            == min(other.fact.revision for other in (each, *self._revisions(each)))
            > 0
            and self._stands(each)
        ]
        for type, some in _by_type(lone).items():
            unexplained = list(self._unexplained(some))
            for new, meant in unexplained[:MOST_OF_A_KIND]:
                yield self._replaced_nothing(new, meant)
            if rest := [each.receipt for each, _ in unexplained[MOST_OF_A_KIND:]]:
                yield the_rest("replaced_nothing", rest, type, [])

    def _unexplained(self, lone: Sequence[Filed]) -> Iterator[tuple[Filed, Filed | None]]:
        """Each with the fact that it was meant for, if that is clear. None whose likeliest one is retracted."""
        pools: dict[tuple[str, int], Candidates] = {}
        for new in lone:
            place = (new.stream, new.version // _LOOK_BACK)
            if place not in pools:
                after = max(place[1] - 1, 0) * _LOOK_BACK
                rows = self.facts.log.after_version(
                    new.stream, after, 2 * _LOOK_BACK, self.facts.known.position
                )
                pools[place] = Candidates(
                    [each for each in map(Filed.of, rows) if self._is_seen(each)]
                )
            likeliest = pools[place].most_like(new)
            if likeliest and not self._stands(likeliest):
                continue
            meant = likeliest if likeliest and is_well_founded(new.fact, likeliest.fact) else None
            may_be_mended = not meant or self.senders[new.receipt].source in TABLE_SOURCES
            if not (may_be_mended and came_with_a_retraction(self.facts, new.receipt)):
                yield new, meant

    def _replaced_nothing(self, new: Filed, meant: Filed | None) -> Notice:
        text = f"{self.senders[new.receipt]} is revision {new.fact.revision} of {new.subject}, but replaced nothing"
        if not meant:
            remedy = (
                "if it corrects another message, withdraw that with `wesm-ledger retract SOURCE ID`"
            )
            return Notice("replaced_nothing", f"{text}; {remedy}", [new.receipt], new.periods)
        earlier = self.senders[meant.receipt]
        text += (
            f", and {earlier} still stands for {meant.subject}; if that is the one it corrects,"
            f" run {withdraw_command(self.senders[new.receipt], new.fact.revision, earlier)}"
        )
        return Notice("replaced_nothing", text, [new.receipt, meant.receipt], new.periods)

    def _left_standing(self, standing: Sequence[Filed]) -> Iterator[Notice]:
        """Each row of a table of facts is a message, so the table is those that came together from one file."""
        revisers: dict[tuple[int, int], Filed] = {}
        for new in standing:
            lower = [
                each for each in self._revisions(new) if each.fact.revision < new.fact.revision
            ]
            if lower and self.senders[new.receipt].source in TABLE_SOURCES:
                replaced = max(lower, key=lambda each: (each.fact.revision, each.receipt))
                if self.senders[replaced.receipt].source in TABLE_SOURCES:
                    revisers.setdefault(self.senders.span_of(replaced.receipt), new)
        for (first, _), new in revisers.items():
            earlier = self._filed(
                {*self.senders.came_with(first)} - {*self.senders.came_with(new.receipt)}
            )
            self._load(table := [each for each in earlier if each.fact.TYPE == new.fact.TYPE])
            if left := [
                each
                for each in table
                if each.fact.revision < new.fact.revision and self._in_force(each)
            ]:
                yield self._rows_left(new, left)

    def _filed(self, numbers: set[int]) -> Iterator[Filed]:
        log = self.facts.log
        for first, stop in sorted({self.senders.span_of(number) for number in sorted(numbers)}):
            for row in log.scan_topic(
                TOPICS[FactRecorded], *receipts.positions_of(log, first, first)
            ):
                if (number := row.body.receipt) in numbers and first <= number < stop:
                    yield Filed.of(row)

    def _rows_left(self, new: Filed, left: list[Filed]) -> Notice:
        sender, earlier = self.senders[new.receipt], self.senders[left[0].receipt]
        subjects = ", ".join(each.subject for each in left[:_MOST_NAMED])
        more = f" and {len(left) - _MOST_NAMED:,} more" if len(left) > _MOST_NAMED else ""
        text = (
            f"{sender.origin.place} revises {earlier.origin.place}, but leaves standing its {subjects}{more};"
            f" if that was meant to go, run {withdraw_command(sender, new.fact.revision, earlier)}"
            + " for the first"
            * (len(left) > 1)
        )
        periods = sorted({period for each in left for period in each.periods})
        return Notice(
            "left_standing", text, [new.receipt, *(each.receipt for each in left)], periods
        )


def _settings(filed: Filed) -> dict[str, object]:
    assert isinstance(filed.fact, SettingsChanged)
    return filed.fact.changes


def _by_type(some: Iterable[Filed]) -> dict[str, list[Filed]]:
    grouped = defaultdict(list)
    for each in some:
        grouped[each.fact.TYPE].append(each)
    return grouped


def _disagree(one: Fact, other: Fact) -> bool:
    if isinstance(one, SettingsChanged) and isinstance(other, SettingsChanged):
        return any(other.changes.get(name, value) != value for name, value in one.changes.items())
    if isinstance(one, HolidayDeclared) and isinstance(other, HolidayDeclared):
        return one.working != other.working
    return one != other and not isinstance(one, SettlementApproved)
