"""Stores snapshots with checksums, so that a damaged one is never mistaken for the log's content.

A snapshot is outside the hash chain. Where an event has the chain's hash, a snapshot has a checksum
of its stream, version, topic and content. Releases up to 0.2.0 left that place blank.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from eventsourcing.persistence import StoredEvent

from ledger.diagnostics import Diagnostic
from ledger.domain.base import Event
from ledger.store import mapper
from ledger.store.bodies import TOPICS
from ledger.store.database import NOTICES, Database
from ledger.store.mapper import GENESIS, HASH_BYTES

# SQLite lets a damaged `state` be text or null. It is read as bytes, so that it fails its checksum.
_SELECT = (
    "SELECT originator_version, topic, CAST(COALESCE(state, '') AS {bytes}) FROM snapshots"
    " WHERE originator_id = ? AND originator_version BETWEEN ? AND ? ORDER BY originator_version"
)


class StoredSnapshot(NamedTuple):
    """A snapshot as the database holds it, with its body still encoded."""

    stream: str
    version: int
    topic: str
    state: bytes

    @property
    def has_checksum(self) -> bool:
        """Return whether the snapshot has a checksum. Releases up to 0.2.0 wrote none."""
        return self.state[:HASH_BYTES] != GENESIS

    @property
    def expected_checksum(self) -> bytes:
        """Calculate the checksum of the snapshot as it is now."""
        digest = mapper.hash_content(self.state)
        return mapper.chain_hash(GENESIS, 0, self.stream, self.version, self.topic, digest)

    @property
    def body(self) -> Any:
        """Decode the snapshot. Raises Undecodable if that fails, or if its checksum is wrong."""
        if self.has_checksum and self.state[:HASH_BYTES] != self.expected_checksum:
            raise mapper.damaged_data(f"snapshot {self.version} of {self.stream}")
        return mapper.decode_body(self.stream, self.version, self.topic, self.state)


class SnapshotTable:
    """Reads and writes snapshots, and remembers what this process has found out about them."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._select = _SELECT.format(bytes=db.BYTES)
        # The expected checksums of snapshots that have none, but were found to match the log.
        self._confirmed: set[bytes] = set()
        self._reported: set[tuple[str, int]] = set()

    def put(self, snapshots: Sequence[Event]) -> None:
        """Store snapshots with their checksums, in place of any that have the same versions."""
        rows = []
        for snapshot in snapshots:
            stream = snapshot.originator_id
            version = snapshot.originator_version
            content = mapper.encode_content(snapshot.body, mapper.encode_time(snapshot.timestamp))
            blank = StoredSnapshot(stream, version, TOPICS[type(snapshot.body)], GENESIS + content)
            rows.append(
                StoredEvent(stream, version, blank.topic, blank.expected_checksum + content)
            )
            self.delete(stream, version)
        if rows:
            self._db.snapshots.insert_events(rows)

    def delete(self, stream: str, version: int) -> None:
        sql = "DELETE FROM snapshots WHERE originator_id = ? AND originator_version = ?"
        self._db.query(sql, stream, version)

    def between(self, stream: str, first: int, last: int) -> list[StoredSnapshot]:
        """Return a stream's snapshots from one version to another, both included, oldest first."""
        return [
            StoredSnapshot(stream, *row)
            for row in self._db.query(self._select, stream, first, last)
        ]

    def newest_first(self, stream: str, last: int) -> Iterator[StoredSnapshot]:
        """Yield a stream's snapshots from version `last` backwards, reading one at a time."""
        while rows := self._db.query(f"{self._select} DESC LIMIT 1", stream, 1, last):
            snapshot = StoredSnapshot(stream, *rows[0])
            yield snapshot
            last = snapshot.version - 1

    def trusted_body(self, snapshot: StoredSnapshot, kind: type) -> Any:
        """Return a snapshot's body if it is known to be right, and otherwise None.

        It is known to be right if its checksum matches, or if `confirm` was called for it. A
        snapshot that cannot be decoded as a `kind`, or whose checksum is wrong, is reported.
        """
        if not snapshot.has_checksum and snapshot.expected_checksum not in self._confirmed:
            return None
        try:
            body = snapshot.body
        except mapper.Undecodable:
            body = None
        if isinstance(body, kind):
            return body
        self.report_damage(snapshot)
        return None

    def confirm(self, snapshot: StoredSnapshot) -> None:
        """Trust a snapshot that has no checksum, because it was found to match the log.

        Inside a write transaction, the snapshot is also stored again with a checksum.
        """
        self._confirmed.add(snapshot.expected_checksum)
        if self._db.writing:
            self.put([mapper.decode(*snapshot)])

    def report_damage(self, snapshot: StoredSnapshot) -> None:
        """Log a warning that a snapshot is ignored, unless this process has logged it already."""
        if (snapshot.stream, snapshot.version) in self._reported:
            return
        self._reported.add((snapshot.stream, snapshot.version))
        warning = Diagnostic(
            "damaged_snapshot",
            f"snapshot {snapshot.version} of {snapshot.stream} is damaged, and was ignored",
            "The events in the log were used instead, so no result is affected.",
            "run `wesm-ledger rebuild` to make the snapshots again",
            {"stream": snapshot.stream, "version": snapshot.version},
        )
        fields = {"code": warning.code, "values": warning.values}
        NOTICES.warning(warning, extra={"event": "snapshot.damaged", "fields": fields})
