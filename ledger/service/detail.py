"""The use case that writes the interval rows behind a statement to a file."""

from pathlib import Path
from typing import Literal

from msgspec import Struct

from ledger.audit.detail import open_detail, visible_to
from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.exports.detail_files import DETAIL_WRITERS
from ledger.exports.output_files import replace_file, require_not_the_store
from ledger.messages.statement import filter_statement
from ledger.service.arguments import Progress, UsageError, parse_period
from ledger.service.store import Store
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.members import Members
from ledger.settlement.replay.runs import RecordedRun, recorded_run
from ledger.store.log import Log


class WrittenDetail(Struct, frozen=True):
    """A detail file, and the run whose data it shows."""

    period: str
    run: Literal["preliminary", "final"]
    participant: str | None
    rows: int
    file: str
    diagnostics: list[Diagnostic]


def write_detail(
    store: Store,
    period: str,
    output: Path,
    *,
    participant: str | None = None,
    meters: bool = False,
    preliminary: bool = False,
    progress: Progress | None = None,
) -> WrittenDetail:
    """Write the terms of a statement's trading lines or, with `meters`, the meter rows behind them.

    The statement is the final one, or else the latest preliminary one. A participant gets its own
    rows and those that are billed to it. The file's extension gives the format.
    """
    period = parse_period(period)
    write = DETAIL_WRITERS.get(output.suffix.lower().removeprefix("."))
    if write is None:
        message = f"the format of {output} is not known"
        hint = "give a file name that ends in .csv, .parquet or .xlsx"
        raise UsageError(Diagnostic("unknown_export_format", message, hint=hint))
    log = store.open_for_reading()
    require_not_the_store(output, log)
    issued = recorded_run(log, period, "preliminary" if preliminary else None)
    if participant is not None:
        _require_known_participant(log, issued, participant)
    with open_detail(
        log, issued, visible_to(participant), meters=meters, progress=progress
    ) as table:
        replace_file(output, lambda file: write(table, file))
    return WrittenDetail(
        period=period,
        run=issued.statement.run,
        participant=participant,
        rows=table.row_count,
        file=str(output),
        diagnostics=[] if table.row_count else [_describe_empty_table(meters)],
    )


def _require_known_participant(log: Log, issued: RecordedRun, participant: str) -> None:
    """Raise LedgerError if a participant has no line on a statement and was unknown to its run."""
    if filter_statement(issued.statement, participant).lines:
        return
    if participant not in Members(Facts.of_run(log, issued.run)):
        raise LedgerError(
            Diagnostic(
                "participant_has_no_lines",
                f"the statement of {issued.run.period} has no line for {participant}",
                hint="check the id, which is case-sensitive",
                values={"period": issued.run.period, "participant": participant},
            )
        )


def _describe_empty_table(meters: bool) -> Diagnostic:
    """Say why a detail file has a header and no rows."""
    cause = "no meter data was used" if meters else "no energy was traded"
    return Diagnostic(
        "empty_detail",
        "the file has no rows",
        detail=f"Either {cause}, or the period took its surplus from upstream.",
    )
