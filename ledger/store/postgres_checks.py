"""What a PostgreSQL server lacks for a ledger, each with the remedy."""

from collections.abc import Iterator

from ledger.store.database import TABLES, Advice, Database

_EVERY_RIGHT = ("SELECT", "INSERT", "UPDATE", "DELETE")
_RIGHTS = dict.fromkeys([*TABLES, "tracking"], _EVERY_RIGHT) | {
    "stored_events": ("SELECT", "INSERT"),
    "lookup": ("SELECT", "INSERT"),
    "outbox": ("SELECT", "INSERT"),
    "snapshots": ("SELECT", "INSERT", "DELETE"),
}
_SEQUENCE = "stored_events_notification_id_seq"
MOVE_TO_UTF8 = "move the ledger, with `wesm-ledger backup` and `restore`, to a database made with ENCODING 'UTF8'"


def encoding_holds_any_id(db: Database) -> Iterator[Advice]:
    if (encoding := db.value("SELECT current_setting('server_encoding')")) not in (
        "UTF8",
        "SQL_ASCII",
    ):
        yield Advice(
            "encoding",
            f"{db.name} has encoding {encoding}, which cannot hold every id",
            MOVE_TO_UTF8,
        )


def role_has_its_grants(db: Database) -> Iterator[Advice]:
    ((role, schema),) = db.query("SELECT quote_ident(current_user), quote_ident(current_schema())")
    grants = []
    if not (tables := db.tables()):
        if not db.value("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
            grants.append(f"CREATE ON SCHEMA {schema}")
    elif "stored_events" in tables and not db.value(
        "SELECT has_sequence_privilege(?, 'UPDATE')", _SEQUENCE
    ):
        grants.append(f"USAGE, UPDATE ON SEQUENCE {schema}.{_SEQUENCE}")
    for table in sorted(tables & _RIGHTS.keys()):
        lacking = [
            r for r in _RIGHTS[table] if not db.value("SELECT has_table_privilege(?, ?)", table, r)
        ]
        if lacking:
            grants.append(f"{', '.join(lacking)} ON {schema}.{table}")
    if grants:
        remedy = "; ".join(f"GRANT {grant} TO {role}" for grant in grants)
        yield Advice("grants", f"role {role} lacks rights in {db.name}", remedy)


def server_is_the_primary(db: Database) -> Iterator[Advice]:
    if db.value("SELECT current_setting('transaction_read_only')") == "on":
        yield Advice(
            "database", f"{db.name} is a standby, or read-only", "name the primary in the URL too"
        )


def commits_outlast_a_failure(db: Database) -> Iterator[Advice]:
    names = ("fsync", "synchronous_commit", "synchronous_standby_names")
    fsync, commit, standbys = (db.value("SELECT current_setting(?)", name) for name in names)
    for name, value in (("fsync", fsync), ("synchronous_commit", commit)):
        if value == "off":
            yield Advice(
                "durability",
                f"{name} is off in {db.name}, so a crash can lose commits",
                "turn it on",
            )
    if (not standbys or commit == "local") and db.value("SELECT count(*) FROM pg_stat_replication"):
        yield Advice(
            "durability",
            f"{db.name} does not wait for its standby, so a promotion can lose issued statements",
            "set synchronous_standby_names, with synchronous_commit on",
        )


CHECKS = (
    server_is_the_primary,
    encoding_holds_any_id,
    role_has_its_grants,
    commits_outlast_a_failure,
)
