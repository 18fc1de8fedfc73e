"""The commands that look after the store: copies of it, and the records that it refused."""

from pathlib import Path
from typing import Annotated

import typer

from ledger.cli.terminal import DEFAULT_DB, Db, Format, Output, notice, progress, reading, show
from ledger.errors import LedgerError


def backup(
    file: Annotated[Path, typer.Argument(help="The new file to write.")], db: Db = DEFAULT_DB
) -> None:
    """Copy the store to one file. The copy is consistent even while the service runs."""
    from ledger.store.backup import back_up

    with reading(db) as log, progress("Copying") as advance:
        print(f"{file} holds the log up to position {back_up(log, file, advance)}")


def restore(file: Annotated[Path, typer.Argument(help="A backup.")], db: Db = DEFAULT_DB) -> None:
    """Load a backup into an empty store. That may be of either kind, so this also moves a ledger."""
    from ledger.store import backup as copies
    from ledger.store.log import Log

    if not file.is_file():
        raise LedgerError(
            f"there is no backup at {file}; give a file written by `wesm-ledger backup`"
        )
    with (
        reading(str(file)) as source,
        Log.open(db, create=True) as log,
        progress("Restoring") as advance,
    ):
        print(f"{log.db.name} holds the log up to position {copies.restore(source, log, advance)}")


def refusals(
    retry: Annotated[
        list[int] | None,
        typer.Option(min=1, max=2**62, metavar="N", help="Try this one again. It may be repeated."),
    ] = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """List the refused records, or try some again. JSON output has each record's text."""
    from ledger.service.retrying import try_again
    from ledger.settlement.facts.refusals import list_refusals
    from ledger.store.log import Log

    with Log.open(db, read_only=not retry) as log:
        if not retry:
            columns = ["number", "origin", "source", "id", "state", "reason"]
            show(list_refusals(log, with_records=output is Format.json), columns, output)
        failed = False
        for number in retry or ():
            try:
                try_again(log, number, notice)
                print(f"refusal {number} is taken")
            except LedgerError as error:
                notice(f"refusal {number}: {error}")
                failed = True
    raise typer.Exit(failed)
