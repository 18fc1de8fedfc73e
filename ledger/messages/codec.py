"""The scalar types of the message contract, their limits, and JSON encoding and decoding."""

from collections.abc import Callable
from datetime import date, datetime
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue, LedgerError
from ledger.rules.calendar import PERIOD, Interval
from ledger.rules.money import Fixed

T = TypeVar("T")

MAX_MESSAGE_BYTES = 32 * 2**20
MAX_ROWS = 200_000  # in one message
MAX_ID = 256
# The limit on a price, MWh or MW in an interval row keeps sums over resources within 64 bits.
MAX_FIGURE = 10**7
MAX_KWH = 10**12  # one end-user's consumption in a month
MAX_AMOUNT = 10**15  # any other number
_MAX_ERROR_LENGTH = 400  # a decoding error may quote a long input

Topic = Literal["reference", "metering", "claims", "runs"]
TOPICS: tuple[Topic, ...] = get_args(Topic)

# Each pattern ends in `$(?!\n)`, because `$` alone would let a trailing line feed through.
Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID, pattern=r"^[^\x00-\x1f\x7f]*$(?!\n)")]
Text = Annotated[str, Meta(max_length=2000)]
Period = Annotated[str, Meta(pattern=rf"^{PERIOD}$(?!\n)")]
# A period that the ledger calculated may lie past the last year that it accepts as input.
ComputedPeriod = Annotated[str, Meta(pattern=r"^2[0-9]{3}-(0[1-9]|1[0-2])$(?!\n)")]
Revision = Annotated[int, Meta(ge=0, le=2**62)]
Date = date  # for structs in which a field named `date` hides the type


def to_wire(value: object) -> str:
    """Encode an amount, a quantity or an interval as its JSON string (msgspec's `enc_hook`)."""
    if isinstance(value, Fixed | Interval):
        return str(value)
    raise TypeError(f"cannot encode {type(value).__name__}")


def from_wire(kind: type, value: object) -> object:
    """Decode an untrusted amount, quantity or interval, within the limits on input."""
    assert issubclass(kind, Fixed | Interval)
    parsed = kind.parse(value)
    if isinstance(parsed, Fixed) and abs(parsed.units) >= MAX_AMOUNT * 10**parsed.PLACES:
        raise InvalidValue(
            Diagnostic(
                "number_too_large",
                f"{value!s:.60} is beyond the limit of {MAX_AMOUNT:,}",
                hint="check the number's unit",
                values={"limit": MAX_AMOUNT},
            )
        )
    return parsed


def _decode_stored_value(kind: type, value: object) -> object:
    """Decode an amount, a quantity or an interval that the ledger wrote itself.

    The limits on input do not apply. A sum may exceed them, and an instant that was accepted in
    one offset may fall in another year in Manila time.
    """
    if kind is Interval:
        return Interval.ended_by(datetime.fromisoformat(str(value)))
    assert issubclass(kind, Fixed)
    return kind.parse(value)


# Amounts are immutable and recur, as an installment does in its plan, its line and its collection.
from_store: Callable[[Any, Any], object] = lru_cache(2**14, typed=True)(_decode_stored_value)


@cache
def stored_decoder(kind: type[T]) -> msgspec.json.Decoder[T]:
    """Return a JSON decoder for data that a ledger wrote."""
    return msgspec.json.Decoder(kind, dec_hook=from_store, float_hook=str)


def decoder(kind: type[T]) -> msgspec.json.Decoder[T]:
    """Return a JSON decoder for untrusted data. It reads JSON numbers as text, never as floats."""
    return msgspec.json.Decoder(kind, dec_hook=from_wire, float_hook=str)


encode = msgspec.json.Encoder(enc_hook=to_wire).encode


def encode_canonical(value: object) -> bytes:
    """Encode a value as JSON with sorted keys, so that equal values give equal bytes to hash."""
    return msgspec.json.encode(value, enc_hook=to_wire, order="sorted")


def to_builtins(value: object) -> Any:
    """Convert a value to the dicts, lists and strings of its JSON form."""
    return msgspec.to_builtins(value, enc_hook=to_wire)


def describe_error(error: Exception) -> str:
    """Return the text of a decoding error, with any regular expression replaced by words."""
    text = str(error)
    before, found, pattern_and_path = text.partition("`str` matching regex ")
    if found:
        is_period = pattern_and_path.startswith("'^2")
        expected = "a period such as 2025-03" if is_period else "text without control characters"
        _, separator, path = pattern_and_path.partition(" - at ")
        text = before + expected + separator + path
    return text[:_MAX_ERROR_LENGTH]


def diagnose_decode_error(error: Exception) -> Diagnostic:
    """Describe why msgspec refused some data.

    If one of the ledger's own checks refused it, the result is that check's diagnostic. The path
    of the field, where msgspec gives one, is in the message and in `values["field"]`.
    """
    text, _, path = describe_error(error).partition(" - at `$")
    if isinstance(error.__cause__, LedgerError):
        diagnostic = error.__cause__.diagnostic
    else:
        diagnostic = Diagnostic(
            "invalid_data",
            text[:1].lower() + text[1:],
            hint="correct the message to fit its schema, and send it again",
        )
    if field := path.strip(".`"):
        return diagnostic.located(f"`{field}`", field=field)
    return diagnostic
