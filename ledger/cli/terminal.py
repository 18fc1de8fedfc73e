"""Options and output that all commands share."""

import csv
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ledger.diagnostics import Diagnostic
from ledger.rules.calendar import check_year, read_period

if TYPE_CHECKING:
    from collections.abc import Callable

    from ledger.store.log import Log


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def parse_period(text: str) -> str:
    try:
        return read_period(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def parse_date(text: str) -> date:
    try:
        day = date.fromisoformat(text)
        check_year(day.year, text)
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not a date from 2000 to 2099; write it as 2026-07-13"
        ) from None
    return day


DEFAULT_DB = "ledger.db"
Db = Annotated[
    str,
    typer.Option(
        "--db", envvar="WESM_DB", metavar="STORE", help="A SQLite file or a postgresql:// URL."
    ),
]
Output = Annotated[Format, typer.Option("--format", help="How to print the result.")]
Period = Annotated[
    str,
    typer.Argument(
        metavar="PERIOD", parser=parse_period, help="A billing period, such as 2026-06."
    ),
]
AsOf = Annotated[
    str | None,
    typer.Option(
        "--as-of",
        metavar="TIME|POSITION",
        help="Use the log as it stood then. A bare time is Manila's.",
    ),
]


def reading(db: str) -> "Log":
    """The store, for a command that only reads. It must exist."""
    from ledger.store.log import Log

    return Log.open(db, read_only=True)


def notice(text: object) -> None:
    if isinstance(text, Diagnostic):
        text = text.render("warning")
    print(printable(str(text)), file=sys.stderr)


def printable(text: str) -> str:
    """Users' text with no control character left to drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@contextmanager
def progress(label: str) -> Iterator["Callable[[int, int], None]"]:
    """A bar on standard error, if that is a terminal. Call the result with how much is done, and of how much."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_json(value: object) -> None:
    import msgspec

    from ledger.messages.codec import encode

    sys.stdout.write(msgspec.json.format(encode(value), indent=1).decode() + "\n")


def show(rows: Iterable[Any], columns: Sequence[str], output: Format, title: str = "") -> None:
    """Print structs or mappings: whole as JSON, or the named fields as a table or CSV."""
    if output is Format.json:
        print_json(list(rows))
        return
    cells = [
        [row.get(c) if isinstance(row, Mapping) else getattr(row, c) for c in columns]
        for row in rows
    ]
    if output is Format.csv:
        from ledger.messages.display import csv_cell

        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([csv_cell(cell) for cell in row] for row in cells)
    else:
        print_table(columns, cells, title)


def print_table(columns: Sequence[str], cells: Sequence[Sequence[object]], title: str = "") -> None:
    """Columns padded by hand: a month of intervals has 27,000 rows, and no figure may ever be cut to fit."""
    from ledger.messages.display import is_number, readable

    numeric = [any(is_number(row[n]) for row in cells) for n in range(len(columns))]
    rows = [
        [name.replace("_", " ") for name in columns],
        *([printable(readable(c)) for c in row] for row in cells),
    ]
    widths = [max(len(row[n]) for row in rows) for n in range(len(columns))]
    rows.insert(1, ["-" * min(width, 60) for width in widths])
    if title:
        typer.secho(printable(title), bold=True)
    for row in rows if cells else [["(none)"]]:
        padded = (
            cell.rjust(w) if right and cells else cell.ljust(w)
            for cell, w, right in zip(row, widths, numeric, strict=False)
        )
        print("  ".join(padded).rstrip())
