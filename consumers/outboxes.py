"""What the relay has to send to each topic, and how it knows those events when it finds them there."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Any, ClassVar

import msgspec

from consumers.cluster import Keyed
from consumers.records import records_of
from ledger.messages import outbound
from ledger.messages.origin import Refusal
from ledger.messages.outbound import InstallmentCollected, StatementIssued
from ledger.settlement.allocation import outbox as allocations
from ledger.settlement.books import mirror, outbox
from ledger.settlement.facts import refusals
from ledger.store.log import Log, LogEntry

_PAGE, _REFUSALS_PAGE = 2000, 2**24  # events; bytes
_WITHHELD = {"ledger": "withheld", "allocations": "withheld:allocations"}


def withheld(log: Log, name: str) -> set[int]:
    """The serials that an operator has chosen not to publish."""
    return set(map(int, (log.meta(_WITHHELD[name]) or "").split()))


def withhold(log: Log, name: str, serials: Iterable[int]) -> None:
    log.set_meta(_WITHHELD[name], " ".join(map(str, sorted(withheld(log, name).union(serials)))))


class Outbox(ABC):
    NAME: ClassVar[str]  # of its topic
    EVENT: ClassVar[str]  # in the service's log

    def __init__(self) -> None:
        self._ahead: dict[Any, Any] = {}

    @property
    def is_behind(self) -> bool:
        """Whether the topic holds events of ours that the outbox has not come to."""
        return bool(self._ahead)

    @abstractmethod
    def last_serial(self, log: Log) -> int: ...

    @abstractmethod
    def hear(self, records: Sequence[Any], after: int) -> None:
        """Note what the topic holds, but for repeats of what came up to a serial."""

    @abstractmethod
    def forget(self, log: Log, after: int, last: int) -> None:
        """These serials are known to have been sent."""

    @abstractmethod
    def contradictions(self, log: Log, after: int, last: int) -> dict[int, str]: ...

    @abstractmethod
    def next_after(self, log: Log, after: int, last: int) -> tuple[int, Iterator[Keyed]]:
        """The next serial to acknowledge, and the records up to it that the topic lacks, made as they are read."""


class LedgerEvents(Outbox):
    NAME, EVENT = "ledger", "events.published"
    _ahead: dict[str, outbox.Seen]

    def __init__(self) -> None:
        super().__init__()
        self._collections: dict[
            str, int
        ] = {}  # those that are ahead, by id: the hash of the whole record

    def last_serial(self, log: Log) -> int:
        return log.last_serial()

    def hear(self, records: Sequence[Any], after: int) -> None:
        for record in records_of(records, "", None):
            heard = mirror.decode_event(record)
            if isinstance(heard, Refusal) or heard.source != outbound.SOURCE:
                continue
            if heard.event and (heard.serial or 0) > after:
                self._ahead.setdefault(
                    heard.id, outbox.seen(heard.event)
                )  # invoicing keeps the first
                if isinstance(heard.event, InstallmentCollected):
                    self._collections.setdefault(heard.id, hash(record.value))

    def forget(self, log: Log, after: int, last: int) -> None:
        for _, row in outbox.events(log, after, last):
            self._ahead.pop(outbound.event_id(row.body), None)

    def contradictions(self, log: Log, after: int, last: int) -> dict[int, str]:
        found, excused = (
            outbox.contradictions(log, after, last, self._ahead),
            withheld(log, self.NAME),
        )
        if self._collections and (disputed := [*found, *excused]):
            found |= self._look_alikes(log, after, last, disputed)
        return {serial: id for serial, id in found.items() if serial not in excused}

    def _look_alikes(
        self, log: Log, after: int, last: int, disputed: Sequence[int]
    ) -> dict[int, str]:
        """Once a claim's collections are numbered otherwise, an equal one on the topic may be another payment."""
        bodies = (row.body for serial in disputed for _, row in log.published(serial - 1, 1))
        claims = {body.claim for body in bodies if isinstance(body, InstallmentCollected)}
        found = {}
        for serial, row in outbox.events(log, after, last) if claims else ():
            if isinstance(body := row.body, InstallmentCollected) and body.claim in claims:
                there = self._collections.get(id := outbound.event_id(body))
                if there not in (
                    None,
                    hash(outbox.ledger_event(serial, row)),
                ):  # ours, from before a crash
                    found[serial] = id
        return found

    def next_after(self, log: Log, after: int, last: int) -> tuple[int, Iterator[Keyed]]:
        last, skipped = min(last, after + _PAGE), withheld(log, self.NAME)
        rows = [
            (serial, row)
            for serial, row in outbox.events(log, after, last)
            if serial not in skipped
        ]
        if self._ahead:
            rows = [
                each
                for each in rows
                if self._ahead.pop(outbound.event_id(each[1].body), None) is None
            ]
        return last, (Keyed(None, outbox.ledger_event(serial, row)) for serial, row in rows)


class _Issue(msgspec.Struct):
    period: str
    issue: int
    digest: str


class _Allocated(msgspec.Struct):
    source: str
    id: str
    data: _Issue


class Allocations(Outbox):
    """A serial is all the documents of one statement, which may be hundreds of megabytes as events."""

    NAME, EVENT = "allocations", "allocations.published"
    _ahead: dict[
        tuple[str, int], tuple[str, set[str]]
    ]  # by period and issue: the digest, and the events' ids

    def last_serial(self, log: Log) -> int:
        return allocations.last_serial(log)

    def hear(self, records: Sequence[Any], after: int) -> None:
        for record in records:
            try:
                event = msgspec.json.decode(record.value or b"", type=_Allocated)
            except (ValueError, RecursionError):  # not one of ours
                continue
            if event.source == outbound.SOURCE:
                key = event.data.period, event.data.issue
                self._ahead.setdefault(key, (event.data.digest, set()))[1].add(event.id)

    def forget(self, log: Log, after: int, last: int) -> None:
        for row in _allocations(
            log, 0, last
        ):  # these events have no serial by which to pass over repeats
            self._ahead.pop(_key(row), None)

    def contradictions(self, log: Log, after: int, last: int) -> dict[int, str]:
        found = {}
        for row in _allocations(log, after, last) if self._ahead else ():
            period, issue = key = _key(row)
            differs = key in self._ahead and self._ahead[key][0] != allocations.digest(
                row.body.allocation
            )
            if differs and not self._is_withheld(log, row):
                found[row.version] = f"allocation of {period}, issue {issue}"
        return found

    def next_after(self, log: Log, after: int, last: int) -> tuple[int, Iterator[Keyed]]:
        row = next(_allocations(log, after, last))
        events = () if self._is_withheld(log, row) else allocations.cloud_events(row)
        _, there = self._ahead.pop(_key(row), ("", set[str]()))
        return row.version, (
            Keyed(event.key, event.value) for event in events if event.id not in there
        )

    def _is_withheld(self, log: Log, row: LogEntry) -> bool:
        """By itself, or with its period's statement."""
        kept_back = (
            event.body
            for serial in withheld(log, "ledger")
            for _, event in log.published(serial - 1, 1)
        )
        periods = {body.period for body in kept_back if isinstance(body, StatementIssued)}
        return row.version in withheld(log, self.NAME) or _key(row)[0] in periods


def _allocations(log: Log, after: int, last: int) -> Iterator[LogEntry]:
    while after < last and (row := allocations.next_after(log, after)):
        yield row
        after = row.version


def _key(row: LogEntry) -> tuple[str, int]:
    allocation = row.body.allocation
    return allocation.period, allocation.issue


def next_refusals(log: Log) -> dict[int, Keyed]:
    """The next unsent refusals by number, read singly since each may be megabytes."""
    page: dict[int, Keyed] = {}
    number, size = outbox.acknowledged(log, "rejected"), 0
    while (
        len(page) < _PAGE
        and size < _REFUSALS_PAGE
        and (rows := refusals.refusals_after(log, number, 1))
    ):
        number, value = rows[0].version, outbox.rejected_event(rows[0])
        # A compacted topic refuses a record with no key. Each has its own, so none displaces another.
        page[number] = Keyed(sha256(value).hexdigest()[:32].encode(), value)
        size += len(value)
    return page
