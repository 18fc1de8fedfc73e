"""Compares the statement lines in someone else's file with ours."""

from collections.abc import Iterator, Sequence

from ledger.audit.reconcile_amounts import AmountComparison, describe_preliminary_comparison
from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.importing.figures import Figure
from ledger.messages.statement import Line, LineKey, Statement, filter_statement
from ledger.reports.allocations import describe_absent_participant
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.trading.problems import format_names


def compare_lines(
    books: Books, period: str, figures: Sequence[Figure], participant: str | None, notify: Notify
) -> Iterator[AmountComparison]:
    """Yield a comparison for each kind of line in a file, with the period's latest statement."""
    if not figures:
        hint = "give a row for each participant, kind and amount"
        raise LedgerError(Diagnostic("no_figures", "the file has no figures", hint=hint))
    state = books.period(period)
    is_preliminary = state.preview and not state.statement
    statement = books.preview(period).statement if is_preliminary else books.statement(period)
    kinds = sorted({figure.kind for figure in figures})
    if participant is not None:
        in_file = {figure.participant for figure in figures}
        others = choose_participants_to_skip(statement, participant, in_file, notify)
        figures = [figure for figure in figures if figure.participant not in others]
        statement = filter_statement(statement, participant)
    note_what_is_compared(statement, statement.lines, kinds, notify)
    if statement.deferred:
        message = "deferred rebates and interest are not statement lines, and were not compared"
        notify(Diagnostic("deferred_not_compared", message))
    for kind in kinds:
        theirs = [figure for figure in figures if figure.kind == kind]
        ours = [line for line in statement.lines if line.kind == kind]
        # Both sides are added up to the level of detail that all of their rows have.
        by_period = all(figure.for_period for figure in theirs)
        by_claim = all(figure.claim for figure in theirs)
        yield AmountComparison(
            "file", kind, _add_up(ours, by_period, by_claim), _add_up(theirs, by_period, by_claim)
        )


def choose_participants_to_skip(
    statement: Statement, participant: str, in_file: set[str], notify: Notify
) -> set[str]:
    """Return and report the file's participants that a comparison for one participant leaves out.

    These are the statement's participants other than `participant` and those billed to it. An id
    that is not on the statement may be misspelt, so its rows remain differences. Raises LedgerError
    if neither side has `participant`, since nothing would be compared.
    """
    own = filter_statement(statement, participant)
    if not (own.lines or own.deferred or participant in in_file):
        raise LedgerError(describe_absent_participant(participant, statement.period))
    on_statement = {line.participant for line in statement.lines}
    others = (in_file & on_statement) - {line.participant for line in own.lines}
    if others:
        notify(
            Diagnostic(
                "participants_not_compared",
                f"rows that are not billed to {participant} were not compared",
                detail=f"The file has such rows for {format_names(others)}.",
                hint="omit --participant to compare them too",
                values={"participants": sorted(others)},
            )
        )
    return others


def note_what_is_compared(
    statement: Statement, lines: list[Line], kinds: list[str], notify: Notify
) -> None:
    """Report if the statement is preliminary, and if some of its `lines` are not of these kinds."""
    if statement.run == "preliminary":
        notify(describe_preliminary_comparison(statement.period))
    if other_kinds := sorted({line.kind for line in lines} - set(kinds)):
        message = f"the file has no figures for {', '.join(other_kinds)}, so they were not compared"
        notify(Diagnostic("kinds_not_compared", message, values={"kinds": other_kinds}))


def _add_up(rows: Sequence[Line | Figure], by_period: bool, by_claim: bool) -> Amounts:
    """Add up amounts by participant and kind, and if asked, by period and by claim too."""
    amounts = Amounts()
    for row in rows:
        period = row.for_period if by_period else None
        claim = row.claim if by_claim else None
        amounts.add(LineKey(row.participant, row.kind, period or "", claim or ""), row.amount)
    return amounts
