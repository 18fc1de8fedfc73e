"""Prints results to standard output, and progress and diagnostics to standard error."""

import csv
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import typer

from ledger.cli.options import Format
from ledger.diagnostics import Diagnostic, Severity
from ledger.service.arguments import Progress, ignore_progress

_MAX_RULE_WIDTH = 60


def escape_controls(text: str) -> str:
    """Escape control characters other than newlines, so that data cannot control a terminal."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(
        char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text
    )


def print_text(text: str = "") -> None:
    """Print part of a result to standard output, with control characters escaped."""
    print(escape_controls(text))


def print_heading(text: str) -> None:
    typer.secho(escape_controls(text), bold=True)


def print_notice(text: str) -> None:
    """Print text that is not part of the result to standard error."""
    print(escape_controls(text), file=sys.stderr)


def print_diagnostic(diagnostic: Diagnostic, severity: Severity = "warning") -> None:
    print_notice(diagnostic.render(severity))


@contextmanager
def show_progress(label: str) -> Iterator[Progress]:
    """Show a progress bar if standard error is a terminal, and yield the function that moves it."""
    if not sys.stderr.isatty():
        yield ignore_progress
        return
    import rich.console
    import rich.progress

    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_json(value: object) -> None:
    import msgspec

    from ledger.messages.codec import encode

    print(msgspec.json.format(encode(value), indent=1).decode())


def print_rows(
    rows: Iterable[Any], columns: Sequence[str], output: Format, title: str = ""
) -> None:
    """Print structs or mappings. JSON has every field; a table or CSV has only `columns`."""
    if output is Format.json:
        print_json(list(rows))
        return
    cells = (_select_cells(row, columns) for row in rows)
    if output is Format.csv:
        _print_csv(columns, list(cells))
    else:
        print_table(columns, list(cells), title)


def _select_cells(row: Any, columns: Sequence[str]) -> list[object]:
    """Return the named values of a mapping or a struct. A mapping may omit some of them."""
    if isinstance(row, Mapping):
        return [row.get(column) for column in columns]
    return [getattr(row, column) for column in columns]


def _print_csv(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from ledger.messages.display import csv_cell

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([csv_cell(cell) for cell in row] for row in rows)


def print_table(columns: Sequence[str], rows: Sequence[Sequence[object]], title: str = "") -> None:
    """Print aligned columns, with numbers on the right.

    Rich is not used here: a month of intervals has 27,000 rows, and no figure may be cut to fit.
    """
    from ledger.messages.display import is_number, readable

    if title:
        print_heading(title)
    if not rows:
        print("(none)")
        return
    header = [column.replace("_", " ") for column in columns]
    body = [[escape_controls(readable(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    is_numeric = [any(map(is_number, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * min(width, _MAX_RULE_WIDTH) for width in widths]
    for line in (header, rule, *body):
        padded = [
            text.rjust(width) if align_right else text.ljust(width)
            for text, width, align_right in zip(line, widths, is_numeric, strict=True)
        ]
        print("  ".join(padded).rstrip())
