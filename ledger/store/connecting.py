"""Chooses the kind of database from the store's URL."""

from ledger.store.database import Database


def connect(url: str, create: bool, read_only: bool) -> Database:
    """Connect to PostgreSQL if the URL says so, and otherwise to a SQLite file."""
    # Each driver is imported only when it is needed, since psycopg slows every command's start.
    if url.startswith(("postgresql://", "postgres://")):
        from ledger.store.postgres import Postgres

        return Postgres(url, primary_only=create)
    from ledger.store.sqlite import SQLite

    return SQLite(url, create, read_only)
