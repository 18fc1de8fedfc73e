"""The scalar types of the contract, their limits, and JSON in and out."""

from collections.abc import Callable
from datetime import date, datetime
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta

from ledger.rules.calendar import PERIOD, Interval
from ledger.rules.money import Fixed

T = TypeVar("T")

MAX_MESSAGE_BYTES = 32 * 2**20
MAX_ROWS = 200_000  # in one message
MAX_ID = 256
MAX_FIGURE = (
    10**7
)  # a price, MWh or MW in an interval row; keeps sums over resources inside 64 bits
MAX_KWH = 10**12  # an end-user's month
MAX_AMOUNT = 10**15  # any other number

Topic = Literal["reference", "metering", "claims", "runs"]
TOPICS: tuple[Topic, ...] = get_args(Topic)

# `$` alone would let a trailing line feed through.
Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID, pattern=r"^[^\x00-\x1f\x7f]*$(?!\n)")]
Text = Annotated[str, Meta(max_length=2000)]
Period = Annotated[str, Meta(pattern=rf"^{PERIOD}$(?!\n)")]
# A period that the ledger worked out, which may lie past the last year that it accepts.
ComputedPeriod = Annotated[str, Meta(pattern=r"^2[0-9]{3}-(0[1-9]|1[0-2])$(?!\n)")]
Revision = Annotated[int, Meta(ge=0, le=2**62)]
Date = date  # for structs with a field named `date`


def to_wire(value: object) -> str:
    if isinstance(value, Fixed | Interval):
        return str(value)
    raise TypeError(f"cannot encode {type(value).__name__}")


def _from_store(kind: type, value: object) -> object:
    """What the ledger wrote itself. The limits on input do not apply, or it could not read all of that back."""
    if kind is Interval:  # accepted in one offset, it can be in another year in Manila's
        return Interval.ended_by(datetime.fromisoformat(str(value)))
    assert issubclass(kind, Fixed)
    return kind.parse(value)


# An installment recurs in its plan, its line and its collection. No amount is ever changed in place.
from_store: Callable[[Any, Any], object] = lru_cache(2**14, typed=True)(_from_store)


def from_wire(kind: type, value: object) -> object:
    assert issubclass(kind, Fixed | Interval)
    parsed = kind.parse(value)
    if isinstance(parsed, Fixed) and abs(parsed.units) >= MAX_AMOUNT * 10**parsed.PLACES:
        raise ValueError(f"{value!s:.60} is beyond the limit of {MAX_AMOUNT:,}; check the unit")
    return parsed


@cache
def stored_decoder(kind: type[T]) -> msgspec.json.Decoder[T]:
    """A JSON decoder for what a ledger wrote."""
    return msgspec.json.Decoder(kind, dec_hook=from_store, float_hook=str)


def decoder(kind: type[T]) -> msgspec.json.Decoder[T]:
    """A JSON decoder for untrusted data. A JSON number reaches `from_wire` as its own text."""
    return msgspec.json.Decoder(kind, dec_hook=from_wire, float_hook=str)


encode = msgspec.json.Encoder(enc_hook=to_wire).encode


def to_builtins(value: object) -> Any:
    """The value as the dicts, lists and strings of its JSON form."""
    return msgspec.to_builtins(value, enc_hook=to_wire)


def describe_error(error: Exception) -> str:
    """A decoding error, with the patterns of this module put in words."""
    text = str(error)
    head, found, rest = text.partition("`str` matching regex ")
    if found:
        wanted = (
            "a period such as 2025-03"
            if rest.startswith("'^2")
            else "text without control characters"
        )
        text = head + wanted + "".join(rest.partition(" - at ")[1:])
    return text[:400]
