"""Parses one field of an interval row from its text, and describes what is wrong with it."""

import re
from collections.abc import Callable
from functools import lru_cache

import msgspec

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.messages.codec import MAX_FIGURE, MAX_ID, Id
from ledger.messages.rows import (
    CONDITIONS,
    LENGTHS,
    RowKind,
)
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import MILLION, Quantity

MISSING_VALUE = Diagnostic("missing_value", "the value is missing", hint="fill it in")


def describe_value_error(error: ValueError) -> Diagnostic:
    """Return the diagnostic of one of our own errors, or wrap the text of a library's."""
    if isinstance(error, InvalidValue):
        return error.diagnostic
    return Diagnostic("invalid_value", str(error))


def unknown_choice(text: str, choices: str) -> InvalidValue:
    """Return the error for a value that is none of the choices, which are listed for the hint."""
    message = f"{text!r:.60} is not a known value"
    return InvalidValue(Diagnostic("unknown_choice", message, hint=f"give one of: {choices}"))


def invalid_id(text: str) -> InvalidValue:
    hint = f"give 1 to {MAX_ID} printable characters"
    return InvalidValue(Diagnostic("invalid_id", f"{text!r:.60} is not an id", hint=hint))


def describe_too_large(text: str, limit: int) -> Diagnostic:
    message = f"{text:.60} is beyond the limit of {limit:,}"
    return Diagnostic("number_too_large", message, hint="check the unit", values={"limit": limit})


def _require(text: str | None) -> str:
    if text is None:
        raise InvalidValue(MISSING_VALUE)
    return text


def choose_id_parser(kind: RowKind, name: str) -> Callable[[str | None], str]:
    """Return the parser for an id field other than the first."""
    if kind is CONDITIONS:
        return _parse_condition
    return parse_id if name in kind.required else _parse_optional_id


@lru_cache(2**16)
def parse_id(text: str | None) -> str:
    given = _require(text)
    try:
        return str(msgspec.convert(given, Id))
    except msgspec.ValidationError:
        raise invalid_id(given) from None


def _parse_optional_id(text: str | None) -> str:
    return "" if text is None else parse_id(text)


def _parse_condition(text: str | None) -> str:
    return CATEGORIES[parse_choice(CATEGORIES, _require(text))]


@lru_cache(2**14)
def parse_interval(text: str | None) -> int:
    return Interval.parse(_require(text))


def parse_figure(text: str | None) -> int:
    """Return decimal text as millionths."""
    units = Quantity.parse(_require(text)).units
    if abs(units) >= MAX_FIGURE * MILLION:
        raise InvalidValue(describe_too_large(_require(text), MAX_FIGURE))
    return units


def parse_minutes(text: str | None) -> int:
    """Return a row's length in minutes, or 0 if it gives none."""
    if text is None:
        return 0
    for length in LENGTHS:
        if re.fullmatch(rf"0*{length}(\.0*)?", text):
            return length
    message = f"{text!r:.60} is not a row length"
    raise InvalidValue(Diagnostic("invalid_row_length", message, hint="give 5, 15, 30 or 60"))


def parse_boolean(text: str | None) -> int:
    word = "false" if text is None else text.lower()
    if word not in ("true", "false", "1", "0"):
        raise unknown_choice(_require(text), "true, false")
    return int(word in ("true", "1"))


def parse_choice(choices: tuple[str, ...], text: str | None) -> int:
    """Return the index of a choice. An empty cell is the first."""
    if text is None:
        return 0
    if text not in choices:
        raise unknown_choice(text, ", ".join(choices))
    return choices.index(text)


def parse_set(choices: tuple[str, ...], text: str | None) -> int:
    """Return some choices, joined by commas, as a number with one bit set for each."""
    members = text.split(",") if text else []
    return sum({1 << parse_choice(choices, member) for member in members})
