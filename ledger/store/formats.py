"""The store's format version, and the upgrade from earlier formats.

Format 2 has the `lookup` table in place of format 1's `receipts`. Each format also has more topics
and fields than the one before, which an earlier release would misread. No upgrade changes an event.
"""

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.store.database import Database

FORMAT = 3
_FORMAT_1_RECEIPTS = (
    "CREATE TABLE IF NOT EXISTS receipts (source {text}, id {text}, number BIGINT NOT NULL,"
    " digest BIGINT NOT NULL, topic SMALLINT NOT NULL, PRIMARY KEY (source, id)){compact}"
)


def format_of(db: Database) -> int:
    """Return the store's format, or raise LedgerError if this release cannot read it."""
    found = db.value("SELECT value FROM meta WHERE name = 'format'")
    if not found:
        raise LedgerError(
            Diagnostic(
                "damaged_store",
                f"{db.name} is damaged: it has lost its format version",
                hint="restore it from a backup, with `wesm-ledger restore`",
            )
        )
    if found not in map(str, range(1, FORMAT + 1)):
        raise LedgerError(
            Diagnostic(
                "newer_format",
                f"{db.name} has format {found}, and this release reads formats 1 to {FORMAT}",
                detail="The store was not changed.",
                hint="use a newer wesm-ledger",
                values={"format": str(found)},
            )
        )
    return int(found)


def upgrade_tables(db: Database) -> None:
    """Give a store the current tables and format, inside the caller's transaction.

    The caller must then fill `lookup`. A writer of format 1 that is still running will fail,
    because its `receipts` table is gone.
    """
    db.create_missing_tables()
    db.query("DROP TABLE IF EXISTS receipts")
    mark_as_current(db)


def mark_as_current(db: Database) -> None:
    """Record that the store has the current format, so that earlier releases refuse it."""
    db.query("UPDATE meta SET value = ? WHERE name = 'format'", str(FORMAT))


def create_format_1_tables(db: Database) -> None:
    """Give a new store the tables of format 1, so that release 0.1.0 can open its own backup."""
    db.query("DROP TABLE IF EXISTS lookup")
    db.query(_FORMAT_1_RECEIPTS.format(text=db.TEXT, compact=db.COMPACT))
