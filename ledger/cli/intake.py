"""The commands that bring files in, and the flags of every command that reads a table."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ledger.cli.terminal import (
    DEFAULT_DB,
    Db,
    Format,
    Output,
    notice,
    parse_date,
    print_json,
    print_table,
    progress,
    show,
)
from ledger.errors import DatabaseFailure, LedgerError

if TYPE_CHECKING:
    from ledger.files.importing import Report
    from ledger.store.log import Log

# Each is named as the field of `ledger.files.options.Options` that it sets.
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        readable=False,  # the reader says what is wrong with a path
        help="Messages (.jsonl), the operator's files, tables (CSV, .xlsx, Parquet), or zips and folders of them.",
    ),
]
Revision = Annotated[
    int, typer.Option(min=0, max=2**62, metavar="N", help="Rank a corrected table above the earlier ones.")
]
Dates = Annotated[
    Literal["month-first", "day-first"] | None, typer.Option(help="How to read 03/04/2025, where unclear.")
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None,
    typer.Option("--decimal", help="The decimal mark, where 1,234 is unclear."),
]
Totals = Annotated[
    Literal["skip", "keep"] | None, typer.Option(help="Skip rows labelled Total, or keep them as data.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="For text that is not UTF-8, UTF-16 or Windows-1252.")
]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="Read only this sheet of a workbook.")]
Kind = Annotated[
    str | None,
    typer.Option("--kind", metavar="KIND", help="The kind of table, where its columns fit several."),
]
Participant = Annotated[
    str | None, typer.Option(metavar="ID", help="The utility, for a consumption table with no such column.")
]
Received = Annotated[
    date | None,
    typer.Option(metavar="DATE", parser=parse_date, help="The date of its lump sum, for the same table."),
]

_SHOWN = 100  # lines of a list that a person reads; JSON has them all


def import_files(
    files: Files,
    revision: Revision = 0,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Report what would be taken; store nothing.")
    ] = False,
    dates: Dates = None,
    decimal: DecimalMark = None,
    totals: Totals = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    kind: Kind = None,
    participant: Participant = None,
    received: Received = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Take in files, starting the ledger if there is none. Importing a file twice changes nothing."""
    from ledger.files import importing
    from ledger.files.options import Options
    from ledger.files.reader import read_parts
    from ledger.messages.origin import Refusal

    options = Options(revision, dates, decimal, totals, encoding, sheet, kind, participant, received)
    with progress("Importing") as advance:
        parts = read_parts(files, options, notice, advance)
        first, readable = [], False
        for part in parts:
            first.append(part)
            if readable := any(not isinstance(each, Refusal) or each.value for each in part):
                break
        with _store(db, create=readable and not dry_run) as log:
            every = chain(first, parts)
            report = importing.rehearse(log, every) if dry_run else importing.import_parts(log, every, notice)
    _print(report, dry_run, output)
    if not report.ok:
        raise typer.Exit(1)


@contextmanager
def _store(db: str, create: bool) -> Iterator["Log"]:
    """The ledger, or a passing empty one where there is none and none is to be made."""
    from tempfile import TemporaryDirectory

    from ledger.store.log import Log

    try:
        log = Log.open(db, create=create)
    except LedgerError as error:
        if create or isinstance(error, DatabaseFailure) or Path(db).exists():
            raise
        with TemporaryDirectory() as folder, Log.open(f"{folder}/ledger.db", create=True) as log:
            yield log
    else:
        with log:
            yield log


def _print(report: "Report", dry_run: bool, output: Format) -> None:
    for refusal in report.refusals[:_SHOWN]:
        notice(f"refused: {refusal}")
    if len(report.refusals) > _SHOWN:
        notice(f"and {len(report.refusals) - _SHOWN:,} more were refused; --format json lists them all")
    for outcome in report.outcomes.values():
        notice(outcome)
    if output is Format.json:
        print_json({"dry_run": dry_run, **report.summary()})
        return
    shown = report.tables if output is Format.csv else report.tables[:_SHOWN]
    if shown or output is Format.csv:
        show(shown, ["file", "type", "rows", "state", "source", "id"], output)
    if len(shown) < len(report.tables):
        print(f"and {len(report.tables) - len(shown):,} more; --format csv lists them all")
    print(
        f"{'Dry run, nothing stored. Would take' if dry_run else 'Taken'}: {report.messages:,} messages with"
        f" {report.rows:,} interval rows. Repeats: {report.repeats:,}. Refused: {len(report.refusals):,}.",
        file=sys.stderr if output is Format.csv else sys.stdout,
    )


def template(
    kind: Annotated[
        str | None, typer.Argument(metavar="[KIND]", help="Leave it out to list the kinds.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="A new .csv or .xlsx file to write.")
    ] = None,
) -> None:
    """Write an example table to fill in and import."""
    from ledger.files import templates
    from ledger.files.layouts import LAYOUTS, layout_named

    if kind is None and output is None:
        needs = [
            (name, ", ".join(c.name for c in layout.fields if c.required)) for name, layout in LAYOUTS.items()
        ]
        print_table(["kind", "required columns"], needs)
        return
    try:
        layout = layout_named(kind or "")
    except LedgerError as error:
        raise typer.BadParameter(str(error)) from None
    if output is None:
        sys.stdout.write(templates.as_csv(layout))
    elif output.suffix.lower() not in (".csv", ".xlsx"):
        raise typer.BadParameter("give a name that ends in .csv or .xlsx", param_hint="--output")
    elif output.exists():
        raise LedgerError(f"{output} exists and may have been filled in; remove it, or give another name")
    else:
        templates.write(layout, output)
