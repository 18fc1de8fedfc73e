"""The `lookup` table, an index from a name (see `names`) to the events that have that name."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

from ledger.store import formats, mapper, names
from ledger.store.bodies import TOPICS
from ledger.store.database import Database

Entry = tuple[int, int]  # a name, and the position of an event that has it
_NAMED_TOPICS = ", ".join(f"'{TOPICS[body]}'" for body in names.NAMED)
_PAGE_EVENTS = 100


def entries_of(position: int, stream: str, body: object) -> list[Entry]:
    """Return the lookup entries for the event at a position. Most events have none."""
    if type(body) not in names.NAMED:
        return []
    return [(name, position) for name in names.of_event(stream, body)]


class Lookup:
    """Reads and writes the lookup table.

    A store of format 1 has no such table, and reading must not change a store. Its entries are
    therefore collected from the log and kept in memory.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._has_table = False
        self._positions_in_memory: dict[int, list[int]] = {}
        self._memory_position = 0  # how far the log has been read into memory

    @property
    def has_table(self) -> bool:
        """Return whether the store's format has the lookup table."""
        if self._has_table:
            return True
        found = formats.format_of(self._db) > 1
        self._has_table = found and not self._db.writing  # an upgrade may yet be rolled back
        return found

    def entries(self, wanted: Collection[int], after: int, last: int) -> list[Entry]:
        """Return the entries that have a wanted name, and a position in (`after`, `last`]."""
        if not wanted:
            return []
        if self.has_table:
            sql = (
                f"SELECT name, position FROM lookup WHERE name {self._db.AMONG}"
                " AND position > ? AND position <= ?"
            )
            return self._db.query(sql, self._db.among(list(wanted)), after, last)
        self._update_memory()
        return [
            (name, position)
            for name in wanted
            for position in self._positions_in_memory.get(name, ())
            if after < position <= last
        ]

    def add(self, entries: Sequence[Entry]) -> None:
        """Insert entries. They are sorted first, so that each page of the index is written once."""
        self._db.insert("lookup", sorted(entries))

    def fill(self) -> None:
        """Replace the table's rows with entries calculated from the whole log."""
        self._db.query("DELETE FROM lookup")
        for _, entries in self._scan_log(after=0):
            self.add(entries)

    def _update_memory(self) -> None:
        """Add the entries of the events that have been appended since the last call."""
        for last_position, entries in self._scan_log(self._memory_position):
            self._memory_position = last_position
            for name, position in entries:
                self._positions_in_memory.setdefault(name, []).append(position)

    def _scan_log(self, after: int) -> Iterator[tuple[int, list[Entry]]]:
        """Read the log after a position, and yield each page's last position and its entries."""
        sql = (
            "SELECT notification_id, originator_id, originator_version, topic, state"
            f" FROM stored_events WHERE notification_id > ? AND topic IN ({_NAMED_TOPICS})"
            f" ORDER BY notification_id LIMIT {_PAGE_EVENTS}"
        )
        while page := self._db.query(sql, after):
            entries = []
            for position, stream, version, topic, state in page:
                with suppress(*mapper.DAMAGE):  # `verify` reports a damaged event
                    body = mapper.decode_body(stream, version, topic, state)
                    entries += entries_of(position, stream, body)
            after = page[-1][0]
            yield after, entries
