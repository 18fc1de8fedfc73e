"""Writes an output file so that a reader never sees part of it."""

from collections.abc import Callable
from pathlib import Path
from typing import IO
from uuid import uuid4

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.store.log import Log


def require_not_the_store(path: Path, log: Log) -> None:
    """Raise LedgerError if writing to `path` would overwrite the ledger's own SQLite file."""
    if path.resolve() == Path(log.db.name).resolve():
        raise LedgerError(
            Diagnostic(
                "output_is_store",
                f"{path} is the ledger itself",
                hint="give another name for the output",
                values={"path": str(path)},
            )
        )


def replace_file(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Call `write` with a temporary file, and move that file to `path` once it is complete."""
    target = path.resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise LedgerError(
            Diagnostic(
                "unwritable_output",
                f"{path} cannot be written",
                hint="name a file in a folder that exists",
                values={"path": str(path)},
            )
        )
    draft = target.with_name(f".export-{uuid4().hex}")
    try:
        with draft.open("xb") as file:
            write(file)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
