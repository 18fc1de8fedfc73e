"""The arguments and options that several commands share."""

from datetime import date
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from ledger.diagnostics import Diagnostic
from ledger.rules.calendar import FIRST_YEAR, LAST_YEAR
from ledger.service import arguments

if TYPE_CHECKING:
    from ledger.service.store import Store

DEFAULT_DB = "ledger.db"
# Revisions and refusal numbers are stored as 64-bit integers.
MAX_NUMBER = 2**62


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def example(command_line: str) -> str:
    """Return the last paragraph of a command's help. The backspace stops Click from wrapping it."""
    return f"\b\nExample: wesm-ledger {command_line}"


def store_at(db: str) -> "Store":
    """Return a handle on the store that `--db` names. The use case opens it."""
    from ledger.service.store import Store

    return Store(db)


def parse_date_option(text: str) -> date:
    """Parse a typed date. A year outside the calendar's range is treated as a typing mistake."""
    day = arguments.parse_date(text)
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise arguments.UsageError(
            Diagnostic(
                "invalid_date",
                f"{text} is not a date from {FIRST_YEAR} to {LAST_YEAR}",
                hint="check the year",
            )
        )
    return day


def parse_assignments(texts: list[str] | None, option: str, sample: str) -> dict[str, str]:
    """Split each NAME=VALUE of a repeated option. `sample` is a correct value for the error."""
    assignments = {}
    for text in texts or ():
        name, equals_sign, value = text.partition("=")
        if not equals_sign:
            raise typer.BadParameter(
                f"{text!r} has no '='; write it as {sample}", param_hint=option
            )
        assignments[name] = value
    return assignments


Db = Annotated[
    str,
    typer.Option(
        "--db",
        envvar="WESM_DB",
        metavar="STORE",
        help="The store: a SQLite file or a postgresql:// URL.",
    ),
]
Output = Annotated[Format, typer.Option("--format", help="How to print the result.")]
Period = Annotated[
    str, typer.Argument(metavar="PERIOD", help="The billing period, such as 2026-06.")
]
ParticipantArgument = Annotated[
    str, typer.Argument(metavar="PARTICIPANT", help="The participant's id.")
]
AsOf = Annotated[
    str | None,
    typer.Option(
        "--as-of",
        metavar="TIME|POSITION",
        help="Use the log as it was at this time or position. A date means the end of that day."
        " The default time zone is Manila.",
    ),
]
DeadlineDate = Annotated[
    date | None,
    typer.Option(
        "--on",
        parser=parse_date_option,
        metavar="DATE",
        help="Decide what is overdue as of this date. [default: today]",
    ),
]
AllowGaps = Annotated[
    bool,
    typer.Option(
        "--allow-gaps",
        help="Continue even if readings or flows are missing. A schedule or zero usually replaces"
        " the missing data. The manual's page on estimates lists the cases.",
    ),
]
