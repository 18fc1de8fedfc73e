"""The event log: one gapless, hash-chained sequence of facts and decisions."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, NamedTuple, Self, TypeVar

from eventsourcing.persistence import StoredEvent, Tracking
from msgspec import Struct

from ledger.domain.base import Event
from ledger.errors import DatabaseFailure, LedgerError
from ledger.messages.outbound import PUBLISHED
from ledger.store import formats, mapper
from ledger.store.bodies import TOPICS
from ledger.store.connecting import connect
from ledger.store.database import Database
from ledger.store.formats import FORMAT as FORMAT
from ledger.store.lookup import Lookup, entries_of
from ledger.store.mapper import GENESIS, HASH_BYTES, HEADER_BYTES

S = TypeVar("S", bound=Struct)
LATEST = 2**62  # a position after every event
_SELECT = (
    "SELECT notification_id, originator_id, originator_version, topic, state FROM stored_events"
)
_PAGE = 100  # events in memory at once; a block can be megabytes


class LogEntry(NamedTuple):
    """An event as the database holds it."""

    position: int
    stream: str
    version: int
    topic: str
    state: bytes

    @property
    def event(self) -> Event:
        return mapper.decode(self.stream, self.version, self.topic, self.state)

    @property
    def body(self) -> Any:
        return mapper.body_of(self.stream, self.version, self.topic, self.state)

    def part(self, fields: type[S]) -> S:
        """Just these fields of the body, which spares parsing an amount for every participant."""
        found: S = mapper.body_of(self.stream, self.version, self.topic, self.state, fields)
        return found


def events_match(rows: Sequence[LogEntry], bodies: Sequence[Struct]) -> bool:
    """Whether some events have just these bodies. Packing a body is quicker than decoding an event."""
    return len(rows) == len(bodies) and all(
        mapper.is_plainly(row.topic, row.state, body) or row.body == body
        for row, body in zip(rows, bodies, strict=True)
    )


class Head(NamedTuple):
    position: int
    hash: bytes
    recorded: datetime


class Log:
    """Events are only ever added, so a reader that keeps to one position needs no transaction."""

    def __init__(self, db: Database) -> None:
        self.db = db
        self.mapper = mapper.StructMapper()
        self.lookup = Lookup(db)

    @classmethod
    def open(
        cls, url: str, *, create: bool = False, read_only: bool = False, upgrade: bool = True
    ) -> Self:
        """Open the store at a SQLite path or a PostgreSQL URL. Only `create` starts a new one.

        One of an earlier format is upgraded now, unless it is only read. Without `upgrade`, the first commit does it.
        """
        db = connect(url, create, read_only)
        try:
            if create and not db.tables():
                db.create({"format": str(FORMAT)})
            if not {"meta", "stored_events"} <= db.tables():
                remedy = "check --db or WESM_DB" + (
                    ", and give an empty database for a new one" if create else ""
                )
                raise LedgerError(f"{db.name} is not a ledger; {remedy}")
            log = cls(db)
            if not log.lookup.has_table and upgrade and not read_only:
                # A store that cannot be written can still be read. The first write says what is wrong.
                with suppress(DatabaseFailure), log.transaction():
                    pass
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
        is_outdated = not self.db.writing and not self.lookup.has_table
        with self.db.transaction():
            if is_outdated:
                self.upgrade()
            yield

    def upgrade(self) -> None:
        """Bring the store to today's format, inside the caller's transaction."""
        if not self.lookup.has_table:
            formats.upgrade_tables(self.db)
            self.lookup.fill()

    def meta(self, name: str) -> str | None:
        value: str | None = self.db.value("SELECT value FROM meta WHERE name = ?", name)
        return value

    def set_meta(self, name: str, value: str) -> None:
        self.db.query(
            "INSERT INTO meta VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = ?",
            name,
            value,
            value,
        )

    @property
    def is_mirror(self) -> bool:
        return self.meta("role") == "mirror"

    def require_facts(self) -> None:
        if self.is_mirror:
            raise LedgerError(
                f"{self.db.name} is a mirror, which has statements but no facts; use the ledger that it follows"
            )

    def head(self, position: int = LATEST) -> Head:
        """The latest event at or before a position."""
        rows = self.db.query(
            f"SELECT notification_id, substr(state, 1, {HEADER_BYTES}) FROM stored_events"
            " WHERE notification_id <= ? ORDER BY notification_id DESC LIMIT 1",
            position,
        )
        found, header = rows[0] if rows else (0, bytes(HEADER_BYTES))
        return Head(found, header[:HASH_BYTES] or GENESIS, mapper.recorded_at(header))

    def position_at(self, moment: datetime) -> int:
        """The last position recorded by then."""
        low, high = 0, self.head().position
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (
                (middle, high) if self.head(middle).recorded <= moment else (low, middle - 1)
            )
        return low

    def append(self, events: Sequence[Event]) -> None:
        """Chain the events to the log, and put those that are published in the outbox.

        Raises Unstorable, having added none, if one of them could not be read back.
        """
        assert self.db.writing
        if not events:
            return
        position, chain, recorded = self.head()
        first = position + 1
        time = mapper.time_bytes(
            max(recorded, datetime.now(UTC))
        )  # the log's time never runs backwards
        stored, published, entries = [], [], []
        for position, event in enumerate(events, first):
            stream, version, topic = (
                event.originator_id,
                event.originator_version,
                TOPICS[type(event.body)],
            )
            content = mapper.content_of(event.body, time)
            chain = mapper.link(chain, position, stream, version, topic, sha256(content).digest())
            stored.append(StoredEvent(stream, version, topic, chain + content))
            entries += entries_of(position, stream, event.body)
            if topic in PUBLISHED:
                published.append(position)
        self.db.continue_from(first - 1)
        positions = self.db.events.insert_events(stored)
        assert list(positions or ()) == list(range(first, position + 1))
        self.lookup.add(entries)
        if published:
            self.db.insert("outbox", list(enumerate(published, self.last_serial() + 1)))
        self.set_meta("head", f"{position}:{chain.hex()}")

    def add(self, bodies: Sequence[tuple[str, Struct]]) -> list[Event]:
        """Append each body to the end of its stream."""
        versions = {stream: self.version(stream) for stream in {stream for stream, _ in bodies}}
        events, now = [], Event.create_timestamp()
        for stream, body in bodies:
            versions[stream] += 1
            events.append(Event(stream, versions[stream], now, body))
        self.append(events)
        return events

    def add_snapshot(self, snapshot: Event) -> None:
        self.db.snapshots.insert_events([self.mapper.to_stored_event(snapshot)])

    def snapshots(self, stream: str, version: int | None = None) -> list[tuple[int, Any]]:
        """A stream's snapshots in order, or the one of a version, as versions and bodies."""
        rows = self.db.query(
            "SELECT originator_version, topic, state FROM snapshots WHERE originator_id = ?"
            " AND originator_version BETWEEN ? AND ? ORDER BY originator_version",
            stream,
            *((0, LATEST) if version is None else (version, version)),
        )
        return [(row[0], mapper.body_of(stream, *row)) for row in rows]

    def version(self, stream: str, position: int = LATEST) -> int:
        version: int | None = self.db.value(
            "SELECT originator_version FROM stored_events WHERE originator_id = ? AND notification_id <= ?"
            " ORDER BY originator_version DESC LIMIT 1",
            stream,
            position,
        )
        return version or 0

    def ends(self, streams: Sequence[str], position: int) -> dict[str, int]:
        """Where each of the streams that has any events has its latest, in one query."""
        rows = self.db.query(
            f"WITH named (name) AS (VALUES {', '.join(['(?)'] * len(streams))}) SELECT name, (SELECT notification_id"
            " FROM stored_events WHERE originator_id = name AND notification_id <= ?"
            " ORDER BY originator_version DESC LIMIT 1) FROM named",
            *streams,
            position,
        )
        return {name: end for name, end in rows if end}

    def select(self, condition: str, *parameters: object) -> list[LogEntry]:
        """The events that meet a condition in SQL, which may end in ORDER BY and LIMIT."""
        return list(map(LogEntry._make, self.db.query(f"{_SELECT} WHERE {condition}", *parameters)))

    def stream(self, stream: str, position: int = LATEST) -> list[LogEntry]:
        return self.select(
            "originator_id = ? AND notification_id <= ? ORDER BY originator_version",
            stream,
            position,
        )

    def latest(
        self, stream: str, topics: Sequence[str], count: int = 1, position: int = LATEST
    ) -> list[LogEntry]:
        """A stream's latest events of some topics, newest first."""
        return self.select(
            f"originator_id = ? AND topic IN ({', '.join('?' * len(topics))}) AND notification_id <= ?"
            " ORDER BY originator_version DESC LIMIT ?",
            stream,
            *topics,
            position,
            count,
        )

    def after_version(
        self, stream: str, version: int, count: int, position: int = LATEST
    ) -> list[LogEntry]:
        condition = "originator_id = ? AND originator_version > ? AND notification_id <= ?"
        return self.select(
            f"{condition} ORDER BY originator_version LIMIT ?", stream, version, position, count
        )

    def between(self, stream: str, first: int, last: int) -> list[LogEntry]:
        """A stream's events from one position to another."""
        condition = (
            "originator_id = ? AND notification_id BETWEEN ? AND ? ORDER BY originator_version"
        )
        return self.select(condition, stream, first, last)

    def starting_at(self, position: int, count: int = 1) -> list[LogEntry]:
        return self.select("notification_id >= ? ORDER BY notification_id LIMIT ?", position, count)

    def named(
        self, names: Collection[int], after: int = 0, position: int = LATEST
    ) -> list[LogEntry]:
        """The events that may have any of these names (see `names`), in order."""
        found = sorted({at for _, at in self.lookup.entries(names, after, position)})
        condition = f"notification_id {self.db.AMONG} ORDER BY notification_id"
        return self.select(condition, self.db.among(found)) if found else []

    def streams_between(self, topic: str, first: int, last: int) -> list[str]:
        """The streams that have an event of a topic from one position to another."""
        sql = "SELECT DISTINCT originator_id FROM stored_events WHERE notification_id BETWEEN ? AND ? AND topic = ?"
        return sorted(stream for (stream,) in self.db.query(sql, first, last, topic))

    def published_after(self, position: int) -> list[LogEntry]:
        condition = "notification_id IN (SELECT position FROM outbox WHERE position > ?)"
        return self.select(f"{condition} ORDER BY notification_id", position)

    def copy_in(self, rows: Sequence[LogEntry]) -> None:
        """Store events of another log as they are."""
        columns = ("notification_id", "originator_id", "originator_version", "topic", "state")
        self.db.insert("stored_events", rows, columns)
        for row in rows:
            with suppress(*mapper.DAMAGE):  # an audit bundle leaves some out
                self.lookup.add(entries_of(row.position, row.stream, row.body))

    def streams(self, prefix: str, position: int = LATEST) -> list[str]:
        """What follows the prefix in the name of each stream that starts with it."""
        rows = self.db.query(
            "SELECT originator_id FROM stored_events WHERE originator_version = 1 AND notification_id <= ?"
            " AND substr(originator_id, 1, ?) = ?",
            position,
            len(prefix),
            prefix,
        )
        return sorted(name[len(prefix) :] for (name,) in rows)

    def streams_from(self, first: str, last: str) -> list[str]:
        """The streams whose names lie from one to another. Only the index is read."""
        sql = "SELECT originator_id FROM stored_events WHERE originator_id BETWEEN ? AND ? AND originator_version = 1"
        # A database's collation may ignore punctuation, and so give more.
        return sorted(
            stream for (stream,) in self.db.query(sql, first, last) if first <= stream <= last
        )

    def scan(self, after: int = 0, position: int = LATEST) -> Iterator[LogEntry]:
        """Every event in order, a page at a time."""
        condition = (
            f"notification_id > ? AND notification_id <= ? ORDER BY notification_id LIMIT {_PAGE}"
        )
        while page := self.select(condition, after, position):
            yield from page
            after = page[-1].position

    def scan_topic(self, topic: str, first: int, last: int) -> Iterator[LogEntry]:
        """The events of one topic from one position to another, a page at a time."""
        condition = (
            f"notification_id BETWEEN ? AND ? AND topic = ? ORDER BY notification_id LIMIT {_PAGE}"
        )
        while page := self.select(condition, first, last, topic):
            yield from page
            first = page[-1].position + 1

    def last_serial(self) -> int:
        """How many events the outbox has held. A published event's serial is its place among them."""
        serial: int | None = self.db.value("SELECT max(serial) FROM outbox")
        return serial or 0

    def published(self, after: int, limit: int) -> list[tuple[int, LogEntry]]:
        """The next events of the outbox after a serial, each with its own."""
        rows = self.db.query(
            "SELECT serial, notification_id, originator_id, originator_version, topic, state FROM outbox"
            " JOIN stored_events ON notification_id = position WHERE serial > ? ORDER BY serial LIMIT ?",
            after,
            limit,
        )
        return [(serial, LogEntry(*row)) for serial, *row in rows]

    def tracked(self, prefix: str) -> dict[str, int]:
        """How far each reader or writer outside the log has come: Kafka offsets, and the relay's serials."""
        rows = self.db.query("SELECT application_name, notification_id FROM tracking")
        return {name[len(prefix) :]: mark for name, mark in rows if name.startswith(prefix)}

    def track(self, name: str, mark: int) -> None:
        """Move a mark forward. Moving it anywhere else fails the transaction."""
        assert self.db.writing
        self.db.events.insert_tracking(Tracking(name, mark))
