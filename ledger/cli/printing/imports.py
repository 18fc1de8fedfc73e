"""Prints the report of `import`."""

from typing import Any

from msgspec import structs

from ledger.cli.options import Format
from ledger.cli.printing.runs import print_outcome
from ledger.cli.terminal import print_diagnostic, print_json, print_notice, print_rows
from ledger.diagnostics import plural
from ledger.service.imports import ImportResult

# A person reads at most this many lines of one list. JSON has them all.
_MAX_LISTED = 100
_COLUMNS = ("file", "type", "rows", "state", "source", "id", "first", "last", "totals")
_SUMMARY_COLUMNS = ("type", "messages", "rows", "first", "last", "totals")


def print_import(result: ImportResult, output: Format) -> None:
    """Print what an import accepted. Refusals and the outcomes of runs go to standard error."""
    report = result.report
    for refusal in report.refusals[:_MAX_LISTED]:
        print_diagnostic(refusal.problem.located(str(refusal.origin)), "refused")
    if len(report.refusals) > _MAX_LISTED:
        omitted = len(report.refusals) - _MAX_LISTED
        print_notice(f"{omitted:,} more were refused. Add --format json to list them all.")
    for outcome in report.outcomes.values():
        print_outcome(outcome)
    if output is Format.json:
        print_json(result.summary())
        return
    if output is Format.csv:
        _print_messages_as_csv(result)
        print_notice(_format_counts(result))
    else:
        _print_tables(result)
        print(_format_counts(result))
    if report.replaced:
        verb = "Would retract" if result.dry_run else "Retracted"
        print_notice(f"{verb}: {', '.join(report.replaced[:_MAX_LISTED])}")


def _print_messages_as_csv(result: ImportResult) -> None:
    """Print a row for each message that was made from a table."""
    print_rows(map(_build_row, result.report.tables), _COLUMNS, Format.csv)


def _print_tables(result: ImportResult) -> None:
    """Print a line for each imported table or, if there are too many, for each type of table."""
    tables = result.report.table_summaries()
    if len(tables) > _MAX_LISTED:
        totals_by_type = result.report.totals(by_file=False)
        print_rows(map(_build_row, totals_by_type), _SUMMARY_COLUMNS, Format.table)
        print(
            f"These are the totals of {len(tables):,} tables. Add --format csv to list their ids."
        )
    elif tables:
        print_rows(map(_build_row, tables), _COLUMNS, Format.table)


def _build_row(table: Any) -> dict[str, object]:
    """Return the fields of a table's struct, with its totals as text such as "amount 1,234.50"."""
    totals = [f"{name.replace('_', ' ')} {value:,}" for name, value in table.totals.items()]
    return structs.asdict(table) | {"totals": ", ".join(totals)}


def _format_counts(result: ImportResult) -> str:
    """Return the closing line, which counts the new, repeated and refused messages."""
    report = result.report
    verb = "Dry run, nothing stored. Would import" if result.dry_run else "Imported"
    return (
        f"{verb} {plural(report.messages, 'message')} with {plural(report.rows, 'interval row')}."
        f" Repeats: {report.repeats:,}. Refused: {len(report.refusals):,}."
    )
