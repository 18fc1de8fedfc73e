"""Statements, explanations, exports, documents and bills, as one viewer may see them.

A participant sees its own lines and the lines that are billed to it. It sees only its own pairs
and its own bill.
"""

from dataclasses import replace
from datetime import date
from typing import IO

from msgspec import structs

from ledger.diagnostics import Diagnostic
from ledger.messages.statement import Statement, filter_statement
from ledger.service.results import Bill, Explanation, PairsExplained
from ledger.service.views import bills, documents, statements
from ledger.service.views.bills import BillListing
from ledger.service.views.documents import DocumentsView, PairsView
from ledger.service.views.paging import PageRequest
from ledger.service.views.statements import LineQuery
from ledger.web.access import Forbidden
from ledger.web.reader import Reader


def get_statement(reader: Reader, period: str, participant: str | None = None) -> Statement:
    """Return the visible part of a statement, optionally narrowed to one participant."""
    visible = statements.get_statement(reader.view, period, reader.viewer.participant)
    if participant is None:
        return visible
    narrowed = structs.replace(filter_statement(visible, participant), notes=visible.notes)
    if narrowed.lines or narrowed.deferred or participant == reader.viewer.participant:
        return narrowed
    raise reader.build_missing_error(f"line for {participant} in {period}")


def explain_lines(reader: Reader, query: LineQuery, day: date | None) -> Explanation:
    """Explain the matching lines. Another participant's lines must be billed to the viewer."""
    if reader.viewer.participant not in (None, query.participant):
        query = replace(query, billed_to=reader.viewer.participant)
    if not statements.has_matching_line(reader.view, query):
        # This raises the error for a hidden or unknown participant, if that is the cause.
        get_statement(reader, query.period, query.participant)
    return statements.explain_lines(reader.view, query, day, for_auditor=reader.viewer.is_auditor)


def write_export(
    reader: Reader, file: IO[bytes], *, period: str, file_format: str, participant: str | None
) -> None:
    """Write the visible part of a statement. The journal and the bundle are for auditors only."""
    if not statements.is_table_format(file_format):
        reader.viewer.require_auditor()
    statement = get_statement(reader, period, participant)
    statements.write_export(reader.view, statement, file, file_format, participant)


def get_documents(
    reader: Reader, period: str, paging: PageRequest, *, issue: int | None, search: str
) -> DocumentsView:
    """Return a period's documents. A participant sees only itself among the parties."""
    own_id = reader.viewer.participant
    return documents.get_documents(
        reader.view, period, paging, participant=own_id, issue=issue, search=search
    )


def get_pairs(
    reader: Reader,
    period: str,
    paging: PageRequest,
    *,
    participant: str,
    issue: int | None,
    search: str,
) -> PairsView:
    """Return a participant's sales and purchases, which only it and auditors may see."""
    _require_own(reader, participant)
    return documents.get_pairs(
        reader.view, period, paging, participant=participant, issue=issue, search=search
    )


def explain_pair(
    reader: Reader, period: str, *, participant: str, counterparty: str, issue: int | None
) -> PairsExplained:
    """Explain a participant's pairs with one counterparty, which only it and auditors may see."""
    _require_own(reader, participant)
    return documents.explain_pair(
        reader.view,
        period,
        participant=participant,
        counterparty=counterparty,
        issue=issue,
        for_auditor=reader.viewer.is_auditor,
    )


def get_bill(reader: Reader, period: str, member: str) -> Bill:
    """Return a member's bill. Only an auditor sees the pairs of the members billed through it."""
    _require_own(reader, member)
    return bills.get_bill(reader.view, period, member, members_pairs=reader.viewer.is_auditor)


def list_own_bills(reader: Reader, preliminary_periods: list[str]) -> list[BillListing] | None:
    """Return the viewer's latest bills, or None for an auditor or on a mirror, which have none."""
    participant = reader.viewer.participant
    if participant is None or reader.view.is_mirror:
        return None
    return bills.list_latest_bills(reader.view, participant, preliminary_periods)


def find_billed_member(reader: Reader, period: str, participant: str) -> str | None:
    """Return the member whose bill has a participant's lines, if the viewer can see any of them."""
    lines = get_statement(reader, period).lines
    return next((line.billed_to for line in lines if line.participant == participant), None)


def _require_own(reader: Reader, participant: str) -> None:
    """Raise Forbidden unless the viewer is this participant or an auditor."""
    if reader.viewer.participant not in (None, participant):
        raise Forbidden(
            Diagnostic(
                "not_visible",
                "this token shows only its own participant's pairs and bill",
                hint="check the id, which is case-sensitive",
            )
        )
