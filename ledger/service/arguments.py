"""Validation of the arguments that several use cases share."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue, LedgerError
from ledger.rules.calendar import read_period

if TYPE_CHECKING:
    from ledger.rules.money import Money

T = TypeVar("T")

AmountArgument = str | int | Decimal
DateArgument = datetime.date | str
# A position in the log, a time, or None for the end of the log.
AsOfArgument = int | str | datetime.datetime | None
# POSITION:HASH, or the `seal` object of a statement's JSON.
SealArgument = str | Mapping[str, Any]
Comparison = Literal["today", "preliminary", "adjustment", "restatement"]
# Called with the number of steps that are done and the total number of steps.
Progress = Callable[[int, int], None]


class UsageError(LedgerError):
    """An argument is wrong, whatever the store holds. A command then exits with status 2."""


def ignore_progress(done: int, total: int) -> None:
    """Do nothing. This is the default for callers that show no progress."""


def parse_period(text: str) -> str:
    """Return the text if it names a billing period, and raise UsageError otherwise."""
    try:
        return read_period(text)
    except ValueError:
        raise UsageError(
            Diagnostic(
                "invalid_period",
                f"{text!r:.60} is not a billing period",
                hint="write it as 2026-06",
                values={"value": text},
            )
        ) from None


def parse_date(value: DateArgument) -> datetime.date:
    """Return the date for a `datetime.date` or for ISO 8601 text."""
    try:
        return datetime.date.fromisoformat(str(value))
    except ValueError:
        raise UsageError(
            Diagnostic(
                "invalid_date",
                f"{value!r:.60} is not a date",
                hint="write it as 2026-07-13",
                values={"value": str(value)},
            )
        ) from None


def parse_date_or_today(value: DateArgument | None) -> datetime.date:
    """Return the given date, or today's date in Manila if none is given."""
    return parse_date(value) if value else manila_today()


def parse_amount(value: AmountArgument, option: str) -> "Money":
    """Return an exact amount of pesos. `option` names the argument in the error."""
    # Imported here because `wesm-ledger --help` loads this module and must not load msgspec.
    from ledger.messages.codec import from_wire
    from ledger.rules.money import Money

    try:
        amount = from_wire(Money, value)
    except ValueError as error:
        cause = error.diagnostic.message if isinstance(error, InvalidValue) else str(error)
        raise UsageError(
            Diagnostic(
                "invalid_amount",
                f"{option} is not an amount of pesos",
                detail=cause,
                hint="write it as 1500.25, with at most two decimals",
                values={"option": option, "value": str(value)},
            )
        ) from None
    assert isinstance(amount, Money)
    return amount


def require_choice(value: T, choices: object, option: str) -> T:
    """Return the value if the `Literal` type `choices` allows it, or else raise UsageError."""
    allowed = get_args(choices)
    if value not in allowed:
        raise UsageError(
            Diagnostic(
                "invalid_choice",
                f"{option} cannot be {value!r:.60}",
                hint=f"give one of {', '.join(allowed)}",
                values={"option": option, "choices": list(allowed)},
            )
        )
    return value


def format_seal(seal: SealArgument) -> str:
    """Return a seal as POSITION:HASH."""
    if isinstance(seal, str):
        return seal
    return f"{seal['position']}:{seal['hash']}"


def format_seals(seals: SealArgument | Iterable[SealArgument]) -> list[str]:
    """Return one seal, or several, as a list of POSITION:HASH."""
    if isinstance(seals, str | Mapping):
        return [format_seal(seals)]
    return [format_seal(seal) for seal in seals]
