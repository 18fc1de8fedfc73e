"""The options of every command that reads a table. Each sets a field of `ImportOptions`."""

import inspect
from collections.abc import Callable
from datetime import date
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ledger.cli.options import MAX_NUMBER, parse_date_option


def _parse_column_option(text: str) -> str:
    """Return the text of `--column` if it has the form HEADER=NAME."""
    header = text.rpartition("=")[0]
    if not header.strip():
        raise typer.BadParameter("give HEADER=NAME, such as 'Plant=resource'")
    return text


Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        # The reader gives a better message than Click for a path that cannot be read.
        readable=False,
        help="Messages (.jsonl), the market operator's files, tables (CSV, Excel or Parquet),"
        " or zip files and folders that contain them.",
    ),
]
Revision = Annotated[
    int,
    typer.Option(
        min=0,
        max=MAX_NUMBER,
        metavar="N",
        help="The revision of this data. Each row replaces any row that has the same key and a"
        " lower revision. Other rows stay. The exception is a lump sum's consumption, where a"
        " higher revision replaces all the earlier rows.",
    ),
]
Replace = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ID",
        help="Retract the whole table that has this id, and put these files in its place."
        " Repeat the option for more tables. To correct only some rows, use --revision.",
    ),
]
Dates = Annotated[
    Literal["month-first", "day-first", "year-day-month"] | None,
    typer.Option(help="How to read an ambiguous date such as 03/04/2025."),
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None,
    typer.Option("--decimal", help="The decimal mark, for an ambiguous number such as 1,234."),
]
Totals = Annotated[
    Literal["skip", "keep"] | None,
    typer.Option(help="Whether to skip rows labelled Total, or to keep them as data."),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The encoding of text that is not UTF-8, UTF-16 or Windows-1252."
    ),
]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="Read only this sheet of a workbook.")
]
Kind = Annotated[
    str | None,
    typer.Option(
        "--kind", metavar="KIND", help="The kind of table, if its columns fit more than one kind."
    ),
]
Participant = Annotated[
    str | None,
    typer.Option(
        metavar="ID", help="The utility, for a consumption table that has no participant column."
    ),
]
Received = Annotated[
    date | None,
    typer.Option(
        metavar="DATE",
        parser=parse_date_option,
        help="The date of the lump sum, for a consumption table that has no such column.",
    ),
]
Minutes = Annotated[
    Literal[5, 15, 30, 60] | None,
    typer.Option(help="The minutes that each row covers, if the table does not say."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="HEADER=NAME",
        parser=_parse_column_option,
        help="Read the column HEADER as NAME. Leave NAME empty to ignore the column."
        " Repeat the option for more columns.",
    ),
]
Unit = Annotated[
    Literal["mwh", "kwh", "mw", "kw"] | None,
    typer.Option(case_sensitive=False, help="The unit of the figures, if the header has none."),
]
Times = Annotated[
    Literal["start", "end"] | None,
    typer.Option(
        help="Whether each time is the start or the end of its row, if the header does not say."
    ),
]
Loads = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ID",
        help="The resources whose withdrawal is written as a positive number."
        " Give ids separated by commas, a pattern such as 'LOAD-*', or '*' for all.",
    ),
]
Channel = Annotated[
    Literal["delivered", "received"] | None,
    typer.Option(help="The channel, for meter data that has only one column of figures."),
]
Delivered = Annotated[
    Literal["withdrawal", "injection"] | None,
    typer.Option(help="Whether readings marked 'delivered' are withdrawals or injections."),
]
Strict = Annotated[
    bool,
    typer.Option(
        "--strict",
        help="Refuse a table if a column with values is neither read nor skipped with --column.",
    ),
]

_Command = Callable[..., None]

# Each field of `ImportOptions`, with its option and that option's default.
_IMPORT_OPTIONS: dict[str, tuple[object, object]] = {
    "revision": (Revision, 0),
    "dates": (Dates, None),
    "decimal": (DecimalMark, None),
    "totals": (Totals, None),
    "encoding": (Encoding, None),
    "sheet": (Sheet, None),
    "kind": (Kind, None),
    "participant": (Participant, None),
    "received": (Received, None),
    "minutes": (Minutes, None),
    "columns": (Columns, None),
    "unit": (Unit, None),
    "times": (Times, None),
    "loads": (Loads, None),
    "channel": (Channel, None),
    "delivered": (Delivered, None),
    "strict": (Strict, False),
}


def with_import_options(*names: str) -> Callable[[_Command], _Command]:
    """Give a command the named options for reading tables, or all of them if none is named.

    They take the place of its `options` parameter, which receives them as one `ImportOptions`.
    """
    return partial(_add_options, names=names or tuple(_IMPORT_OPTIONS))


def _add_options(command: _Command, names: tuple[str, ...]) -> _Command:
    """Return a command that takes the named options instead of its `options` parameter."""

    @wraps(command)
    def call_with_options(**arguments: Any) -> None:
        from ledger.service.imports import ImportOptions

        values = {name: arguments.pop(name) for name in names}
        given = {name: value for name, value in values.items() if value is not None}
        command(options=ImportOptions(**given), **arguments)

    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name != "options":
            parameters.append(parameter)
            continue
        for name in names:
            option, default = _IMPORT_OPTIONS[name]
            parameters.append(parameter.replace(name=name, annotation=option, default=default))
    # Typer builds the command line from the signature and the annotations.
    vars(call_with_options)["__signature__"] = inspect.Signature(parameters)
    call_with_options.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return call_with_options
