"""Use cases for looking after a store: backups and signing keys."""

from pathlib import Path
from typing import NamedTuple

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.service.arguments import Progress, ignore_progress
from ledger.service.store import Store
from ledger.store import backup, seals


class RestoreResult(NamedTuple):
    """The name of the restored store, without any password, and the last position in its log."""

    store_name: str
    position: int


class NewSigningKey(NamedTuple):
    """A public key in hexadecimal, and the environment variable for its private key's file."""

    public_key: str
    variable: str


def check_readable(url: str) -> None:
    """Open a store for reading and close it again. Raise LedgerError if that fails."""
    with Store(url) as store:
        store.open_for_reading()


def back_up(store: Store, file: Path, progress: Progress = ignore_progress) -> int:
    """Copy the store to a new file, and return the last position that the copy holds."""
    return backup.back_up(store.open_for_reading(), file, progress)


def restore(store: Store, file: Path, progress: Progress = ignore_progress) -> RestoreResult:
    """Load a backup into an empty store, which is created if it does not exist."""
    if not file.is_file():
        raise LedgerError(
            Diagnostic(
                "file_not_found",
                f"there is no backup at {file}",
                hint="give a file that `wesm-ledger backup` wrote",
                values={"file": str(file)},
            )
        )
    with Store(str(file)) as backup_store:
        source = backup_store.open_for_reading()
        target = store.open(create=True)
        return RestoreResult(target.db.name, backup.restore(source, target, progress))


def create_signing_key(file: Path) -> NewSigningKey:
    """Write a new Ed25519 private key for signing seals to a file that must not exist yet."""
    return NewSigningKey(seals.make_key(file), seals.KEY_VARIABLE)
