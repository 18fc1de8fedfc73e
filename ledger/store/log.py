"""The event log: one gapless, hash-chained sequence of facts and decisions.

A position is an event's place in the whole log. A version is its place in its own stream. A method
that takes a `position` ignores all events after it.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, NamedTuple, Self, TypeVar

from eventsourcing.persistence import StoredEvent, Tracking
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.base import Event
from ledger.errors import DatabaseFailure, LedgerError
from ledger.messages.outbound import PUBLISHED
from ledger.store import formats, mapper
from ledger.store.bodies import TOPICS
from ledger.store.connecting import connect
from ledger.store.database import Database
from ledger.store.lookup import Lookup, entries_of
from ledger.store.mapper import GENESIS, HASH_BYTES, HEADER_BYTES
from ledger.store.snapshots import SnapshotTable

S = TypeVar("S", bound=Struct)
LATEST = 2**62  # a position after every event
EVENT_COLUMNS = ("notification_id", "originator_id", "originator_version", "topic", "state")
_SELECT = f"SELECT {', '.join(EVENT_COLUMNS)} FROM stored_events"
_PAGE_EVENTS = 100  # held in memory at once; a block of rows can be megabytes


class LogEntry(NamedTuple):
    """An event as the database holds it, with its body still encoded."""

    position: int
    stream: str
    version: int
    topic: str
    state: bytes

    @property
    def event(self) -> Event:
        """Decode the entry as an eventsourcing event, with its time of recording."""
        return mapper.decode(self.stream, self.version, self.topic, self.state)

    @property
    def body(self) -> Any:
        """Decode the entry's body. Each access decodes it again."""
        return mapper.decode_body(self.stream, self.version, self.topic, self.state)

    def part(self, fields: type[S]) -> S:
        """Decode only the fields that a smaller struct names, which is quicker for a large body."""
        found: S = mapper.decode_body(self.stream, self.version, self.topic, self.state, fields)
        return found

    def chained_to(self, previous_hash: bytes, digest: bytes) -> bytes:
        """Return the hash that this entry should have, given the digest of its content."""
        return mapper.chain_hash(
            previous_hash, self.position, self.stream, self.version, self.topic, digest
        )


def events_match(rows: Sequence[LogEntry], bodies: Sequence[Struct]) -> bool:
    """Return whether stored events have exactly these bodies, in this order."""
    if len(rows) != len(bodies):
        return False
    return all(
        mapper.has_same_bytes(row.topic, row.state, body) or row.body == body
        for row, body in zip(rows, bodies, strict=True)
    )


class Head(NamedTuple):
    """The position, chain hash and time of recording of the log's latest event."""

    position: int
    hash: bytes
    recorded: datetime


class Log:
    """An open store. Events are only added, so a reader at a fixed position needs no lock."""

    def __init__(self, db: Database) -> None:
        """Wrap an open connection. Use `Log.open` to connect and to check the store's format."""
        self.db = db
        self.mapper = mapper.StructMapper()
        self.lookup = Lookup(db)
        self.snapshot_table = SnapshotTable(db)
        self._has_current_format = False

    @classmethod
    def open(
        cls, url: str, *, create: bool = False, read_only: bool = False, upgrade: bool = True
    ) -> Self:
        """Open the store at a SQLite path or a PostgreSQL URL. Only `create` starts a new one.

        A store of an earlier format is upgraded now, unless it is opened read-only. With
        `upgrade=False`, the first commit upgrades it instead.
        """
        db = connect(url, create, read_only)
        try:
            if create and not db.tables():
                db.create({"format": str(formats.FORMAT)})
            _require_ledger_tables(db, create)
            log = cls(db)
            if log._needs_upgrade() and upgrade and not read_only:
                # A store that cannot be written can still be read. The first write reports why.
                with suppress(DatabaseFailure), db.transaction():
                    log.upgrade()
        except BaseException:
            db.close()
            raise
        return log

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.db.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Write under the store's lock. A store of an earlier format is upgraded first."""
        needs_upgrade = not self.db.writing and self._needs_upgrade()
        with self.db.transaction():
            if needs_upgrade:
                self.upgrade()
            yield

    def _needs_upgrade(self) -> bool:
        """Return whether the store has an earlier format. Call it outside a transaction."""
        if not self._has_current_format:
            self._has_current_format = formats.format_of(self.db) == formats.FORMAT
        return not self._has_current_format

    def upgrade(self) -> None:
        """Bring the store to the current format, inside the caller's transaction."""
        if self.lookup.has_table:
            formats.mark_as_current(self.db)
        else:
            formats.upgrade_tables(self.db)
            self.lookup.fill()

    def meta(self, name: str) -> str | None:
        """Return a value from the store's table of settings and bookmarks."""
        value: str | None = self.db.value("SELECT value FROM meta WHERE name = ?", name)
        return value

    def set_meta(self, name: str, value: str) -> None:
        """Store a value in the table of settings and bookmarks, replacing any earlier one."""
        sql = "INSERT INTO meta VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = ?"
        self.db.query(sql, name, value, value)

    @property
    def is_mirror(self) -> bool:
        """Return whether the store is built from another ledger's published events."""
        return self.meta("role") == "mirror"

    def require_facts(self) -> None:
        """Raise LedgerError if the store is a mirror, which cannot calculate anything."""
        if self.is_mirror:
            raise LedgerError(
                Diagnostic(
                    "mirror_has_no_facts",
                    f"{self.db.name} is a mirror, which has statements but no facts",
                    hint="give the --db of the ledger that this mirror follows",
                )
            )

    def head(self, position: int = LATEST) -> Head:
        """Return the latest event at or before a position. An empty log has position 0."""
        rows = self.db.query(
            f"SELECT notification_id, substr(state, 1, {HEADER_BYTES}) FROM stored_events"
            " WHERE notification_id <= ? ORDER BY notification_id DESC LIMIT 1",
            position,
        )
        found, header = rows[0] if rows else (0, bytes(HEADER_BYTES))
        return Head(found, header[:HASH_BYTES] or GENESIS, mapper.recorded_at(header))

    def position_at(self, moment: datetime) -> int:
        """Return the last position that was recorded by a moment, by binary search."""
        low = 0
        high = self.head().position
        while low < high:
            middle = (low + high + 1) // 2
            if self.head(middle).recorded <= moment:
                low = middle
            else:
                high = middle - 1
        return low

    def append(self, events: Sequence[Event]) -> None:
        """Chain events to the log, index them, and put the published ones in the outbox.

        Raises:
            Unstorable: An event could not be read back. None of the events was added.
        """
        assert self.db.writing
        if not events:
            return
        head = self.head()
        positions = range(head.position + 1, head.position + 1 + len(events))
        stored = _chain_events(head, events)
        lookup_entries = []
        published = []
        for position, event, row in zip(positions, events, stored, strict=True):
            lookup_entries += entries_of(position, event.originator_id, event.body)
            if row.topic in PUBLISHED:
                published.append(position)
        self.db.continue_from(head.position)
        assigned_positions = self.db.events.insert_events(stored)
        assert list(assigned_positions or ()) == list(positions)
        self.lookup.add(lookup_entries)
        if published:
            self.db.insert("outbox", list(enumerate(published, self.last_serial() + 1)))
        self.set_meta("head", f"{positions[-1]}:{stored[-1].state[:HASH_BYTES].hex()}")

    def add(self, bodies: Sequence[tuple[str, Struct]]) -> list[Event]:
        """Append each (stream, body) pair to the end of its stream, and return the new events."""
        versions = {stream: self.version(stream) for stream in {stream for stream, _ in bodies}}
        now = Event.create_timestamp()
        events = []
        for stream, body in bodies:
            versions[stream] += 1
            events.append(Event(stream, versions[stream], now, body))
        self.append(events)
        return events

    def copy_in(self, rows: Sequence[LogEntry]) -> None:
        """Store another log's events unchanged, at their own positions, and index them."""
        self.db.insert("stored_events", rows, EVENT_COLUMNS)
        for row in rows:
            with suppress(*mapper.DAMAGE):  # an audit bundle leaves some bodies out
                self.lookup.add(entries_of(row.position, row.stream, row.body))

    def add_snapshot(self, snapshot: Event) -> None:
        self.snapshot_table.put([snapshot])

    def snapshots(self, stream: str, version: int | None = None) -> list[tuple[int, Any]]:
        """Return the version and body of each snapshot of a stream, or only that of `version`.

        This is for comparing snapshots with the log. To use one, see `SnapshotTable.trusted_body`.
        """
        first, last = (0, LATEST) if version is None else (version, version)
        stored = self.snapshot_table.between(stream, first, last)
        return [(snapshot.version, snapshot.body) for snapshot in stored]

    def version(self, stream: str, position: int = LATEST) -> int:
        """Return the version of a stream's latest event, or 0 if it has none."""
        version: int | None = self.db.value(
            "SELECT originator_version FROM stored_events"
            " WHERE originator_id = ? AND notification_id <= ?"
            " ORDER BY originator_version DESC LIMIT 1",
            stream,
            position,
        )
        return version or 0

    def last_positions(self, streams: Sequence[str], position: int) -> dict[str, int]:
        """Return the position of each stream's latest event. Empty streams are left out."""
        placeholders = ", ".join(["(?)"] * len(streams))
        rows = self.db.query(
            f"WITH named (name) AS (VALUES {placeholders})"
            " SELECT name, (SELECT notification_id FROM stored_events"
            " WHERE originator_id = name AND notification_id <= ?"
            " ORDER BY originator_version DESC LIMIT 1) FROM named",
            *streams,
            position,
        )
        return {name: end for name, end in rows if end}

    def select(self, condition: str, *parameters: object) -> list[LogEntry]:
        """Return the events that meet an SQL condition, which may end in ORDER BY and LIMIT."""
        return list(map(LogEntry._make, self.db.query(f"{_SELECT} WHERE {condition}", *parameters)))

    def stream(self, stream: str, position: int = LATEST) -> list[LogEntry]:
        """Return all events of a stream, oldest first."""
        condition = "originator_id = ? AND notification_id <= ? ORDER BY originator_version"
        return self.select(condition, stream, position)

    def latest(
        self, stream: str, topics: Sequence[str], count: int = 1, position: int = LATEST
    ) -> list[LogEntry]:
        """Return a stream's latest `count` events that have one of the topics, newest first."""
        condition = (
            f"originator_id = ? AND topic IN ({', '.join('?' * len(topics))})"
            " AND notification_id <= ? ORDER BY originator_version DESC LIMIT ?"
        )
        return self.select(condition, stream, *topics, position, count)

    def after_version(
        self, stream: str, version: int, count: int, position: int = LATEST
    ) -> list[LogEntry]:
        """Return up to `count` events of a stream that follow a version."""
        condition = (
            "originator_id = ? AND originator_version > ? AND notification_id <= ?"
            " ORDER BY originator_version LIMIT ?"
        )
        return self.select(condition, stream, version, position, count)

    def between(self, stream: str, first: int, last: int) -> list[LogEntry]:
        """Return a stream's events from position `first` to position `last`, both included."""
        condition = (
            "originator_id = ? AND notification_id BETWEEN ? AND ? ORDER BY originator_version"
        )
        return self.select(condition, stream, first, last)

    def starting_at(self, position: int, count: int = 1) -> list[LogEntry]:
        """Return up to `count` events of any stream, from a position on."""
        return self.select("notification_id >= ? ORDER BY notification_id LIMIT ?", position, count)

    def look_up(
        self, names: Collection[int], after: int = 0, position: int = LATEST
    ) -> list[LogEntry]:
        """Return the events that the lookup table files under any of these names, in order.

        A name is a short hash, so the caller must check that each event is one that it wants.
        """
        positions = sorted({found for _, found in self.lookup.entries(names, after, position)})
        if not positions:
            return []
        condition = f"notification_id {self.db.AMONG} ORDER BY notification_id"
        return self.select(condition, self.db.among(positions))

    def scan(self, after: int = 0, position: int = LATEST) -> Iterator[LogEntry]:
        """Yield every event after position `after`, in order, reading a page at a time."""
        condition = "notification_id > ? AND notification_id <= ? ORDER BY notification_id LIMIT ?"
        while page := self.select(condition, after, position, _PAGE_EVENTS):
            yield from page
            after = page[-1].position

    def scan_topic(self, topic: str, first: int, last: int) -> Iterator[LogEntry]:
        """Yield the events of one topic between two positions, reading a page at a time."""
        condition = "notification_id BETWEEN ? AND ? AND topic = ? ORDER BY notification_id LIMIT ?"
        while page := self.select(condition, first, last, topic, _PAGE_EVENTS):
            yield from page
            first = page[-1].position + 1

    def streams(self, prefix: str, position: int = LATEST) -> list[str]:
        """Return the names of the streams that begin with a prefix, with the prefix removed."""
        rows = self.db.query(
            "SELECT originator_id FROM stored_events WHERE originator_version = 1"
            " AND notification_id <= ? AND substr(originator_id, 1, ?) = ?",
            position,
            len(prefix),
            prefix,
        )
        return sorted(name.removeprefix(prefix) for (name,) in rows)

    def streams_between(self, topic: str, first: int, last: int) -> list[str]:
        """Return the names of the streams that have an event of a topic between two positions."""
        sql = (
            "SELECT DISTINCT originator_id FROM stored_events"
            " WHERE notification_id BETWEEN ? AND ? AND topic = ?"
        )
        return sorted(stream for (stream,) in self.db.query(sql, first, last, topic))

    def streams_from(self, first: str, last: str) -> list[str]:
        """Return the names of the streams that sort from `first` to `last`, both included."""
        sql = (
            "SELECT originator_id FROM stored_events"
            " WHERE originator_id BETWEEN ? AND ? AND originator_version = 1"
        )
        names = [stream for (stream,) in self.db.query(sql, first, last)]
        # A database's collation may ignore punctuation, and so return more.
        return sorted(name for name in names if first <= name <= last)

    def any_stream_from(self, first: str, last: str, position: int) -> bool:
        """Return whether any stream whose name sorts from `first` to `last` has an event."""
        sql = (
            "SELECT 1 FROM stored_events"
            " WHERE originator_id BETWEEN ? AND ? AND notification_id <= ? LIMIT 1"
        )
        return bool(self.db.value(sql, first, last, position))

    def last_serial(self) -> int:
        """Return the serial of the latest published event. Serials count these events from 1."""
        serial: int | None = self.db.value("SELECT max(serial) FROM outbox")
        return serial or 0

    def published(self, after: int, limit: int) -> list[tuple[int, LogEntry]]:
        """Return up to `limit` published events after a serial, each with its own serial."""
        rows = self.db.query(
            f"SELECT serial, {', '.join(EVENT_COLUMNS)} FROM outbox"
            " JOIN stored_events ON notification_id = position"
            " WHERE serial > ? ORDER BY serial LIMIT ?",
            after,
            limit,
        )
        return [(serial, LogEntry(*row)) for serial, *row in rows]

    def published_after(self, position: int) -> list[LogEntry]:
        """Return all published events after a position, in order."""
        condition = "notification_id IN (SELECT position FROM outbox WHERE position > ?)"
        return self.select(f"{condition} ORDER BY notification_id", position)

    def tracked(self, prefix: str) -> dict[str, int]:
        """Return the progress marks whose names begin with a prefix, with the prefix removed.

        A mark is a Kafka partition's next offset, or the last serial that the relay has sent.
        """
        rows = self.db.query("SELECT application_name, notification_id FROM tracking")
        return {name.removeprefix(prefix): mark for name, mark in rows if name.startswith(prefix)}

    def track(self, name: str, mark: int) -> None:
        """Move a progress mark forward. Moving it anywhere else fails the transaction."""
        assert self.db.writing
        self.db.events.insert_tracking(Tracking(name, mark))

    def forget_mark(self, name: str) -> None:
        """Delete a progress mark, so that it can start again from a lower value."""
        self.db.query("DELETE FROM tracking WHERE application_name = ?", name)

    def forget_meta(self, prefix: str) -> None:
        """Delete every value in the `meta` table whose name begins with a prefix."""
        self.db.query("DELETE FROM meta WHERE substr(name, 1, ?) = ?", len(prefix), prefix)


def _require_ledger_tables(db: Database, creating: bool) -> None:
    """Raise LedgerError if the database lacks the tables that every ledger has."""
    if {"meta", "stored_events"} <= db.tables():
        return
    hint = "check --db or WESM_DB"
    if creating:
        hint += ", and give an empty database for a new ledger"
    raise LedgerError(Diagnostic("not_a_ledger", f"{db.name} is not a ledger", hint=hint))


def _chain_events(head: Head, events: Sequence[Event]) -> list[StoredEvent]:
    """Encode events to follow the log's head. Each state begins with the hash chain's new value."""
    # The log's time never runs backwards, even if the machine's clock does.
    time = mapper.encode_time(max(head.recorded, datetime.now(UTC)))
    chain = head.hash
    stored = []
    for position, event in enumerate(events, head.position + 1):
        stream = event.originator_id
        version = event.originator_version
        topic = TOPICS[type(event.body)]
        content = mapper.encode_content(event.body, time)
        chain = mapper.chain_hash(chain, position, stream, version, topic, sha256(content).digest())
        stored.append(StoredEvent(stream, version, topic, chain + content))
    return stored
