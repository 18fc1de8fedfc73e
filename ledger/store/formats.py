"""The store's format, and the way from the earlier one.

2 has more topics than 1, and the `lookup` table in place of `receipts`. The events of 1 stay as they are.
"""

from ledger.errors import LedgerError
from ledger.store.database import Database

FORMAT = 2
_RECEIPTS_OF_1 = (
    "CREATE TABLE IF NOT EXISTS receipts (source {text}, id {text}, number BIGINT NOT NULL,"
    " digest BIGINT NOT NULL, topic SMALLINT NOT NULL, PRIMARY KEY (source, id)){compact}"
)


def format_of(db: Database) -> int:
    """Raises LedgerError unless this version reads it."""
    found = db.value("SELECT value FROM meta WHERE name = 'format'")
    if not found:
        raise LedgerError(
            f"{db.name} is damaged: it has lost its format version; restore it from a backup"
        )
    if found not in map(str, range(1, FORMAT + 1)):
        raise LedgerError(
            f"{db.name} has format {found}, and this version reads format {FORMAT};"
            " use a newer wesm-ledger (the store was not touched)"
        )
    return int(found)


def upgrade_tables(db: Database) -> None:
    """The caller holds the transaction, and fills `lookup`. A writer of format 1 that still runs now fails."""
    db.make_tables()
    db.query("DROP TABLE IF EXISTS receipts")
    db.query("UPDATE meta SET value = ? WHERE name = 'format'", str(FORMAT))


def make_tables_of_1(db: Database) -> None:
    """For a copy of a store of format 1, so that the release which wrote it can open its backup."""
    db.query("DROP TABLE IF EXISTS lookup")
    db.query(_RECEIPTS_OF_1.format(text=db.TEXT, compact=db.COMPACT))
