"""The query that writes the interval rows behind a statement, for a download."""

from dataclasses import dataclass
from typing import IO, Literal

from ledger.service.arguments import UsageError
from ledger.service.views.statements import get_statement
from ledger.service.views.view import CALCULATION_SLOTS, LedgerView
from ledger.settlement.replay.runs import RecordedRun

DetailFormat = Literal["csv", "parquet", "xlsx"]


@dataclass(frozen=True, kw_only=True)
class DetailQuery:
    """Selects a period's interval detail.

    Attributes:
        participant: Keeps only this participant's rows and those billed to it. None keeps all.
        meters: Selects the meter rows instead of the terms of the trading lines.
    """

    period: str
    participant: str | None
    file_format: DetailFormat
    meters: bool = False


def write_detail(view: LedgerView, query: DetailQuery, file: IO[bytes], viewer: str | None) -> None:
    """Write the selected rows that are the viewer's own or are billed to it. None sees all."""
    # Polars is slow to import, and no other page needs it.
    from ledger.audit.detail import open_detail, visible_to
    from ledger.exports.detail_files import DETAIL_WRITERS, TooLargeForExcel

    statement = get_statement(view, query.period)
    view.require_facts()
    state = view.books.period(query.period)
    run = state.final.run if state.final else view.books.preview(query.period).run
    issued = RecordedRun(run, statement)
    includes = visible_to(query.participant, viewer)
    with CALCULATION_SLOTS, open_detail(view.log, issued, includes, meters=query.meters) as table:
        try:
            DETAIL_WRITERS[query.file_format](table, file)
        except TooLargeForExcel as error:
            raise UsageError(error.diagnostic) from None
