"""The store behind the Python API, and how its arguments and results are converted."""

import datetime
import os
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Self, TypeVar, get_args

from ledger.clock import manila_today
from ledger.errors import LedgerError
from ledger.messages.codec import from_wire, to_builtins
from ledger.rules.calendar import read_period
from ledger.rules.money import Money
from ledger.store.log import Log

AsOf = int | str | datetime.datetime | None
Amount = str | int | Decimal
Day = datetime.date | str
Result = dict[str, Any]
T = TypeVar("T")


class Store:
    def __init__(
        self, db: str | os.PathLike[str], *, create: bool = False, read_only: bool = False
    ) -> None:
        self._log = Log.open(os.fspath(db), create=create, read_only=read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._log.db.close()


def period_from(text: str) -> str:
    try:
        return read_period(text)
    except ValueError as error:
        raise LedgerError(str(error)) from None


def date_from(day: Day | None) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(day or manila_today()))
    except ValueError:
        raise LedgerError(
            f"{day!r:.60} is not a date; give a `datetime.date`, or text such as 2026-07-13"
        ) from None


def one_of(given: T, choices: object) -> T:
    if given not in get_args(choices):
        raise LedgerError(f"{given!r:.60} is not known; give one of {', '.join(get_args(choices))}")
    return given


def seals_from(seals: Iterable[str | Result]) -> list[str]:
    """Each as POSITION:HASH, or as a statement holds it."""
    some = [seals] if isinstance(seals, str | dict) else seals
    return [
        seal if isinstance(seal, str) else f"{seal['position']}:{seal['hash']}" for seal in some
    ]


def as_result(value: object) -> Result:
    result: Result = to_builtins(value)
    return result


def money_from(amount: Amount) -> Money:
    try:
        money = from_wire(Money, amount)
    except ValueError as error:
        raise LedgerError(str(error)) from None
    assert isinstance(money, Money)
    return money
