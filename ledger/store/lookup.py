"""The `lookup` table, which leads from a name (see `names`) to the positions of the events that have it."""

from collections.abc import Collection, Iterable, Sequence

from ledger.store import formats, mapper, names
from ledger.store.bodies import TOPICS
from ledger.store.database import Database

Entry = tuple[int, int]  # a name and a position
_TOPICS = ", ".join(f"'{TOPICS[body]}'" for body in names.NAMED)
_PAGE = 100


def entries_of(position: int, stream: str, body: object) -> list[Entry]:
    found = type(body) in names.NAMED and names.of_event(stream, body)
    return [(name, position) for name in found] if found else []


class Lookup:
    """A store of format 1 has no such table, and reading must not change it. Its entries are kept in memory."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._has_table = False
        self._memory: dict[int, list[int]] = {}
        self._remembered = 0  # the position that the memory has reached

    @property
    def has_table(self) -> bool:
        if self._has_table:
            return True
        found = formats.format_of(self._db) > 1
        self._has_table = found and not self._db.writing  # an upgrade may yet be rolled back
        return found

    def entries(self, wanted: Collection[int], after: int, last: int) -> list[Entry]:
        """Those with any of the names, past one position and up to another."""
        if self.has_table:
            sql = f"SELECT name, position FROM lookup WHERE name {self._db.AMONG} AND position > ? AND position <= ?"
            return self._db.query(sql, self._db.among(list(wanted)), after, last) if wanted else []
        for position, entries in self._from_the_log(self._remembered):
            self._remembered = position
            for name, at in entries:
                self._memory.setdefault(name, []).append(at)
        return [
            (name, at) for name in wanted for at in self._memory.get(name, ()) if after < at <= last
        ]

    def add(self, entries: Sequence[Entry]) -> None:
        self._db.insert("lookup", sorted(entries))

    def fill(self) -> None:
        """Make the table's rows again from the log."""
        self._db.query("DELETE FROM lookup")
        for _, entries in self._from_the_log(0):
            self.add(entries)

    def _from_the_log(self, after: int) -> Iterable[tuple[int, list[Entry]]]:
        """A page at a time, with its last position. A damaged event has no entries; `verify` names it."""
        while page := self._db.query(
            "SELECT notification_id, originator_id, originator_version, topic, state FROM stored_events"
            f" WHERE notification_id > ? AND topic IN ({_TOPICS}) ORDER BY notification_id LIMIT {_PAGE}",
            after,
        ):
            entries = []
            for after, stream, version, topic, state in page:
                try:
                    entries += entries_of(
                        after, stream, mapper.body_of(stream, version, topic, state)
                    )
                except mapper.DAMAGE:
                    continue
            yield after, entries
