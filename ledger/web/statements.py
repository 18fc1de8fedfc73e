"""A statement, its explanations and its exports, as one viewer may see them."""

from datetime import date
from typing import IO

from litestar.exceptions import NotFoundException
from msgspec.structs import replace

from ledger.audit import explain
from ledger.exports import export
from ledger.messages.statement import MEMBER_TRANSFER, Line, Statement, filter_statement
from ledger.rules.money import Money
from ledger.settlement.books.books import Books
from ledger.web.reader import RECALCULATING, Reader


def statement(reader: Reader, period: str, participant: str | None = None) -> Statement:
    if not (found := reader.statement(period)):
        raise NotFoundException(f"{period} has no statement; the overview lists the periods")
    if participant is None:
        return found
    part = replace(filter_statement(found, participant), notes=found.notes)
    if not (part.lines or part.deferred or participant == reader.viewer.participant):
        raise reader.absent(f"line for {participant} in {period}")
    return part


def explanation(
    reader: Reader,
    period: str,
    participant: str,
    kind: str | None,
    for_period: str | None,
    claim: str | None,
    day: date | None,
) -> explain.Explanation:
    def is_chosen(line: Line) -> bool:
        asked = ((kind, line.kind), (for_period, line.for_period), (claim, line.claim))
        return (
            line.participant == participant
            and reader.viewer.sees(participant, line.billed_to)
            and all(wanted in (None, has) for wanted, has in asked)
        )

    shown, no_line = (
        statement(reader, period),
        f"the statement of {period} has no such line; open an amount on it",
    )
    restatements = [each for each in reader.books.period(period).adjustments if each.restated]
    restated = [
        line for each in restatements for line in each.differences if line.kind != MEMBER_TRANSFER
    ]  # some were left out of it
    if not any(map(is_chosen, (*shown.lines, *shown.deferred, *restated))):
        statement(reader, period, participant)  # refuses a participant that is hidden or unknown
        raise NotFoundException(no_line)
    reader.require_facts()
    then, now = (
        reader.books.period(period),
        Books(reader.log, reader.log.head().position).period(period),
    )
    if not then.statement and (now.statement or now.preview != then.preview):
        raise NotFoundException(
            f"a later run of {period} replaced this one; open the latest statement"
        )
    with RECALCULATING:
        found = explain.explain(
            reader.log,
            period,
            participant,
            kind,
            [day] if day else (),
            None,
            reader.viewer.is_auditor,
        )
    if not (lines := [each for each in found.lines if is_chosen(each.line)]):
        raise NotFoundException(no_line)
    total = Money.total(each.line.amount for each in lines if each.line not in shown.deferred)
    return replace(found, lines=lines, total=total)


def write_export(
    reader: Reader, file: IO[bytes], period: str, form: str, participant: str | None
) -> None:
    if form not in export.TABLES:
        reader.viewer.must_audit("the journal and the audit bundle")
    found = statement(reader, period, participant)
    if found.run != "final":
        raise NotFoundException(f"{period} is not final; only a final statement is exported")
    if form in export.TABLES:
        export.TABLES[form](found, file)
        return
    if form == "bundle":
        reader.require_facts()
    with RECALCULATING:
        export.write(
            reader.log, file, export.choose_format(None, form, period, participant), period
        )
