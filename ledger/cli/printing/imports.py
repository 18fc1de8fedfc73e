"""Prints the report of `import`."""

from collections.abc import Mapping

from msgspec import structs

from ledger.cli.options import Format
from ledger.cli.printing.runs import print_outcome
from ledger.cli.terminal import print_diagnostic, print_json, print_notice, print_rows
from ledger.diagnostics import plural
from ledger.service.imports import ImportResult

# A person reads at most this many lines of one list. JSON has them all.
_MAX_LISTED = 100
_MESSAGE_COLUMNS = ("file", "type", "rows", "state", "source", "id", "first", "last", "totals")
_TABLE_COLUMNS = ("file", "type", "rows", "first", "last", "totals")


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
    rows = [
        structs.asdict(message) | {"totals": _format_totals(message.totals)}
        for message in result.report.tables
    ]
    print_rows(rows, _MESSAGE_COLUMNS, Format.csv)


def _print_tables(result: ImportResult) -> None:
    """Print a line for each imported table or, if there are too many, for each type of table."""
    tables = result.report.totals()
    if len(tables) > _MAX_LISTED:
        tables = result.report.totals(by_file=False)
    if not tables:
        return
    rows = [structs.asdict(table) | {"totals": _format_totals(table.totals)} for table in tables]
    print_rows(rows, _TABLE_COLUMNS, Format.table)


def _format_totals(totals: Mapping[str, object]) -> str:
    """Return a table's totals as text, such as "injection mwh 24.000000, amount 1,234.50"."""
    return ", ".join(f"{name.replace('_', ' ')} {value:,}" for name, value in totals.items())


def _format_counts(result: ImportResult) -> str:
    """Return the closing line, which counts the new, repeated and refused messages."""
    report = result.report
    verb = "Dry run, nothing stored. Would import" if result.dry_run else "Imported"
    return (
        f"{verb} {plural(report.messages, 'message')} with {plural(report.rows, 'interval row')}."
        f" Repeats: {report.repeats:,}. Refused: {len(report.refusals):,}."
    )
