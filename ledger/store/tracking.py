"""Takes back marks and settings of the service, when an operator resumes it after a loss."""

from ledger.store.log import Log


def forget_mark(log: Log, name: str) -> None:
    """`Log.track` only ever moves a mark forward."""
    log.db.query("DELETE FROM tracking WHERE application_name = ?", name)


def forget_meta(log: Log, prefix: str) -> None:
    log.db.query("DELETE FROM meta WHERE substr(name, 1, ?) = ?", len(prefix), prefix)
