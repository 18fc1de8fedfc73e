"""The commands that bring files in, and the flags of every command that reads a table."""

import sys
from collections.abc import Iterator, Mapping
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
    printable,
    progress,
    show,
)
from ledger.errors import DatabaseFailure, LedgerError

if TYPE_CHECKING:
    from ledger.files.importing.report import ImportReport
    from ledger.store.log import Log


def _renaming(text: str) -> str:
    if not text.rpartition("=")[0].strip():
        raise typer.BadParameter("give HEADER=NAME, such as 'Plant=resource'")
    return text


# Each is named as the field of `ledger.files.options.Options` that it sets.
Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        readable=False,  # the reader says what is wrong with a path
        help="Messages (.jsonl), the operator's files, tables (CSV, workbooks, Parquet), or zips and folders of them.",
    ),
]
Revision = Annotated[
    int,
    typer.Option(
        min=0,
        max=2**62,
        metavar="N",
        help="Rank these rows above earlier ones for the same key. Other rows stay.",
    ),
]
Dates = Annotated[
    Literal["month-first", "day-first", "year-day-month"] | None,
    typer.Option(help="How to read 03/04/2025, where unclear."),
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None,
    typer.Option("--decimal", help="The decimal mark, where 1,234 is unclear."),
]
Totals = Annotated[
    Literal["skip", "keep"] | None,
    typer.Option(help="Skip rows labelled Total, or keep them as data."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="For text that is not UTF-8, UTF-16 or Windows-1252."),
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="Read only this sheet of a workbook.")
]
Kind = Annotated[
    str | None,
    typer.Option(
        "--kind", metavar="KIND", help="The kind of table, where its columns fit several."
    ),
]
Participant = Annotated[
    str | None,
    typer.Option(metavar="ID", help="The utility, for a consumption table with no such column."),
]
Received = Annotated[
    date | None,
    typer.Option(
        metavar="DATE", parser=parse_date, help="The date of its lump sum, for the same table."
    ),
]
Minutes = Annotated[
    Literal[5, 15, 30, 60] | None, typer.Option(help="The length of rows that do not say.")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="HEADER=NAME",
        parser=_renaming,
        help="Read a column under another name, or with no NAME, not at all. Repeat it for several.",
    ),
]
Unit = Annotated[
    Literal["mwh", "kwh", "mw", "kw"] | None,
    typer.Option(case_sensitive=False, help="The unit of figures whose header names none."),
]
Times = Annotated[
    Literal["start", "end"] | None,
    typer.Option(help="Whether a time starts or ends its row, where the header does not say."),
]
Loads = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ID",
        help="Resources whose withdrawal is written as positive: ids with commas, 'LOAD-*', or '*' for all.",
    ),
]
Channel = Annotated[
    Literal["delivered", "received"] | None,
    typer.Option(help="The channel of meter data that has one column of figures."),
]
Delivered = Annotated[
    Literal["withdrawal", "injection"] | None,
    typer.Option(help="Which way the energy goes in readings marked delivered."),
]

_SHOWN = 100  # lines of a list that a person reads; JSON has them all


def import_files(
    files: Files,
    revision: Revision = 0,
    replace: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID",
            help="Retract the whole table that has this id. To correct only some rows, use --revision.",
        ),
    ] = None,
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
    minutes: Minutes = None,
    columns: Columns = None,
    unit: Unit = None,
    times: Times = None,
    loads: Loads = None,
    channel: Channel = None,
    delivered: Delivered = None,
    db: Db = DEFAULT_DB,
    output: Output = Format.table,
) -> None:
    """Take in files, starting the ledger if there is none. Importing a file twice changes nothing."""
    from ledger.files.importing import importer
    from ledger.files.importing.reader import read_parts
    from ledger.files.options import ImportOptions
    from ledger.messages.origin import Refusal

    shape = (minutes, columns or (), unit, times, loads or (), channel, delivered)
    options = ImportOptions(
        revision, dates, decimal, totals, encoding, sheet, kind, participant, received, *shape
    )
    with progress("Importing") as advance:
        parts = read_parts(files, options, notice, advance)
        first, readable = [], False
        for part in parts:
            first.append(part)
            if readable := any(not isinstance(each, Refusal) or each.value for each in part):
                break
        with _store(db, create=readable and not (dry_run or replace), upgrade=not dry_run) as log:
            every = chain(first, parts)
            report = (importer.rehearse if dry_run else importer.import_parts)(
                log, every, notice, replace or ()
            )
    _print(report, dry_run, output)
    if not report.ok:
        raise typer.Exit(1)


@contextmanager
def _store(db: str, create: bool, upgrade: bool) -> Iterator["Log"]:
    """The ledger, or a passing empty one where there is none and none is to be made."""
    from tempfile import TemporaryDirectory

    from ledger.store.log import Log

    try:
        log = Log.open(db, create=create, upgrade=upgrade)
    except LedgerError as error:
        if create or isinstance(error, DatabaseFailure) or Path(db).exists():
            raise
        with TemporaryDirectory() as folder, Log.open(f"{folder}/ledger.db", create=True) as log:
            yield log
    else:
        with log:
            yield log


def _print(report: "ImportReport", dry_run: bool, output: Format) -> None:
    for refusal in report.refusals[:_SHOWN]:
        notice(f"refused: {refusal}")
    if len(report.refusals) > _SHOWN:
        notice(
            f"and {len(report.refusals) - _SHOWN:,} more were refused; --format json lists them all"
        )
    for outcome in report.outcomes.values():
        notice(outcome.describe())
    if output is Format.json:
        print_json({"dry_run": dry_run, **report.summary()})
        return
    from msgspec import structs

    shown = report.tables if output is Format.csv else report.tables[:_SHOWN]
    if shown or output is Format.csv:
        columns = ["file", "type", "rows", "state", "source", "id", "first", "last", "totals"]
        show(
            [structs.asdict(each) | {"totals": _in_words(each.totals)} for each in shown],
            columns,
            output,
        )
    if len(shown) < len(report.tables):
        print(f"and {len(report.tables) - len(shown):,} more; --format csv lists them all")
    if output is Format.table:
        _print_sums(report)
    if report.replaced:
        notice(f"{'would retract' if dry_run else 'retracted'}: {', '.join(report.replaced):.2000}")
    print(
        f"{'Dry run, nothing stored. Would take' if dry_run else 'Taken'}: {report.messages:,} messages with"
        f" {report.rows:,} interval rows. Repeats: {report.repeats:,}. Refused: {len(report.refusals):,}.",
        file=sys.stderr if output is Format.csv else sys.stdout,
    )


def _print_sums(report: "ImportReport") -> None:
    """Of each table that gave several messages, or where there are too many to list, of each type."""
    for each in report.totals(by_file=len({table.file for table in report.totals()}) <= _SHOWN):
        if each.messages > 1 and (each.first or each.totals):
            said = filter(
                None, [f"{each.first} to {each.last}" if each.first else "", _in_words(each.totals)]
            )
            print(printable(f"{each.file}, {each.messages:,} of {each.type}: {', '.join(said)}"))


def _in_words(totals: "Mapping[str, object]") -> str:
    return ", ".join(f"{name.replace('_', ' ')} {value:,}" for name, value in totals.items())


def template(
    kind: Annotated[
        str | None, typer.Argument(metavar="[KIND]", help="Leave it out to list the kinds.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="A new .csv or .xlsx file to write."),
    ] = None,
) -> None:
    """Write an example table to fill in and import."""
    from ledger.files.layouts import templates
    from ledger.files.layouts.catalog import LAYOUTS, layout_named

    if kind is None and output is None:
        needs = [
            (name, ", ".join(c.name for c in layout.fields if c.required))
            for name, layout in LAYOUTS.items()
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
        raise LedgerError(
            f"{output} exists and may have been filled in; remove it, or give another name"
        )
    else:
        templates.write(layout, output)
