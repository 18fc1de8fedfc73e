"""Prints statements and the retention pool."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ledger.cli.options import Format
from ledger.cli.terminal import print_diagnostic, print_json, print_rows, print_table, print_text
from ledger.diagnostics import as_diagnostic
from ledger.messages.statement import COLUMNS, Line, Statement

if TYPE_CHECKING:
    from ledger.service.results import PoolPeriod

_CLAIM_COLUMNS = ("claim", "original_member")
_POOL_TITLE = "Retention pool (PHP)"
_POOL_HISTORY_COLUMNS = (
    "period",
    "date",
    "opening",
    "surplus",
    "corrections",
    "distributed",
    "interest",
    "closing",
    "target",
)


def print_lines(lines: Sequence[Line], output: Format, title: str) -> None:
    """Print statement lines. A table omits the columns for claims if no line has a claim."""
    columns = list(COLUMNS)
    if output is Format.table and not any(line.claim for line in lines):
        columns = [column for column in columns if column not in _CLAIM_COLUMNS]
    print_rows(lines, columns, output, title)


def print_statement(statement: Statement, output: Format, title: str = "") -> None:
    """Print a statement. CSV has only the lines, so its notes go to standard error."""
    if output is Format.json:
        print_json(statement)
        return
    if not title:
        issue_date = statement.date or "undated"
        title = f"{statement.run.capitalize()} statement of {statement.period}, {issue_date}"
    print_lines(statement.lines, output, title)
    if output is Format.csv:
        for note in statement.notes:
            print_diagnostic(as_diagnostic(note), "note")
        return
    if statement.deferred:
        print()
        print_lines(statement.deferred, output, "Deferred")
    print()
    _print_pool_movement(statement)
    for note in statement.notes:
        print_text(f"Note: {note}")
    if statement.seal:
        print(f"Seal: {statement.seal}")
    if statement.seal and statement.seal.signature:
        print(f"Signed by: {statement.seal.public_key}")


def _print_pool_movement(statement: Statement) -> None:
    """Print how one statement changed the retention pool, as a table with one row."""
    pool = statement.pool
    figures = {
        "opening": pool.opening,
        "surplus": statement.surplus,
        "corrections": pool.corrections,
        "distributed": pool.distributed,
        "closing": pool.closing,
        "target": pool.target,
        "interest": pool.interest,
    }
    print_table(list(figures), [list(figures.values())], _POOL_TITLE)


def print_pool_history(periods: "Sequence[PoolPeriod]", output: Format) -> None:
    print_rows(periods, _POOL_HISTORY_COLUMNS, output, _POOL_TITLE)
