"""The commands that look after the store: copies of it, and the records that it refused."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.cli.terminal import DEFAULT_DB, Db, Format, Output, notice, progress, reading, show
from ledger.errors import LedgerError

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ledger.store.log import Log

_RETRY = "retry refusal"


def backup(file: Annotated[Path, typer.Argument(help="The new file to write.")], db: Db = DEFAULT_DB) -> None:
    """Copy the store to one file. The copy is consistent even while the service runs."""
    from ledger.store.backup import back_up

    with reading(db) as log, progress("Copying") as advance:
        print(f"{file} holds the log up to position {back_up(log, file, advance)}")


def restore(file: Annotated[Path, typer.Argument(help="A backup.")], db: Db = DEFAULT_DB) -> None:
    """Load a backup into an empty store. That may be of either kind, so this also moves a ledger."""
    from ledger.store import backup as copies
    from ledger.store.log import Log

    if not file.is_file():
        raise LedgerError(f"there is no backup at {file}; give a file written by `wesm-ledger backup`")
    with reading(str(file)) as source, Log.open(db, create=True) as log, progress("Restoring") as advance:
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
    from ledger.store.log import Log

    with Log.open(db, read_only=not retry) as log:
        if not retry:
            show(_listed(log, output), ["number", "origin", "source", "id", "state", "reason"], output)
        failed = False
        for number in retry or ():
            try:
                _try_again(log, number)
            except LedgerError as error:
                notice(f"refusal {number}: {error}")
                failed = True
    raise typer.Exit(failed)


def _retried(log: "Log") -> set[int]:
    return {int(act.detail) for row in log.stream("operator") if (act := row.body).action == _RETRY}


def _listed(log: "Log", output: Format) -> "Iterator[dict[str, object]]":
    from ledger.settlement.facts.refusals import named_by, refused

    retried, number = _retried(log), 0
    while page := refused(log, number, 20):
        for row in page:
            refusal, number = row.body, row.version
            text = (refusal.value or b"").decode(errors="backslashreplace") if output is Format.json else None
            source, id, resent = named_by(log, row)
            yield {
                "number": number,
                "origin": str(refusal.origin),
                "source": source,
                "id": id,
                "state": "retried" if number in retried else "resent" if resent else "refused",
                "reason": refusal.reason,
                "record": text,
            }


def _try_again(log: "Log", number: int) -> None:
    """Raises LedgerError if it is refused again."""
    from ledger.messages.facts import SettlementRequested
    from ledger.messages.inbound import Message, Record, parse
    from ledger.messages.origin import Origin
    from ledger.settlement.facts import intake
    from ledger.settlement.facts.refusals import refused
    from ledger.settlement.runs import queue
    from ledger.store.records import OperatorActed

    if not (rows := refused(log, number - 1, 1)):
        raise LedgerError("there is no such refusal; `wesm-ledger refusals` lists them")
    kept = rows[0].body
    if kept.truncated or not (kept.value or b"").lstrip().startswith(b"{"):
        raise LedgerError("it is no whole message; correct it at its source, and send or import it again")
    (result,) = parse([Record(kept.value, kept.origin, kept.attributes)])  # its topic still limits its type
    if isinstance(result, Message):
        result.record.origin = Origin(f"refusal {number}")  # it arrives now, not at its old offset
        if isinstance(result.fact, SettlementRequested):  # its run was refused after its id was used
            result.source, result.id = "wesm-ledger/retry", str(number)
    with log.transaction():
        taken = intake.take(log, [result])
        if taken.refusals:
            raise LedgerError(taken.refusals[0].reason)
        if taken.repeats:
            raise LedgerError("the ledger has this message already, so there is nothing to try")
        log.add([("operator", OperatorActed(_RETRY, str(number)))])
    for outcome in queue.advance(log):
        if outcome.receipt == taken.last_receipt and outcome.state == "refused":
            raise LedgerError(f"{outcome}; that is listed as a new refusal")
        notice(outcome)
    print(f"refusal {number} is taken")
