"""Checks a publisher's typed messages with the ledger's own parser, splits them and names them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np

from consumers.client import delivery
from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.messages import codec
from ledger.messages.facts import Fact
from ledger.messages.inbound import Message, message_of, parse, record_of
from ledger.messages.metering import MeterDataRecorded, ReadingsRecorded
from ledger.messages.origin import Origin, Refusal
from ledger.messages.rows import ROW_KINDS, Rows, fingerprints

# This many rows stay within the limits on one message, even with the longest ids.
_ROWS_PER_CHECK = 10_000
_ID_HASH_BYTES = 16
_ORIGIN = Origin("publisher")
_PROVISIONAL_ID = "unnamed"


@dataclass(frozen=True)
class UntypedMessage:
    """An inbound message of any type, such as `wesm.prices.published`, with `data` as in JSON."""

    type: str
    data: Mapping[str, Any]


OutgoingMessage = ReadingsRecorded | MeterDataRecorded | Fact | UntypedMessage


def validate(message: OutgoingMessage, source: str) -> list[Message]:
    """Return the messages to publish for one that a caller gave, or raise InvalidValue.

    Each id is a hash of the content. Neither the order of rows nor the way in which a number or an
    interval is written changes it.
    """
    if isinstance(message, UntypedMessage):
        message_type = message.type
        data = _convert_to_json_values(dict(message.data))
    else:
        message_type = message.TYPE
        data = _convert_to_json_values(message)
    if message_type in ROW_KINDS and isinstance(data.get("rows"), list | tuple):
        return list(_validate_rows(message_type, data, source))
    fact = _parse_data(message_type, data, source, _PROVISIONAL_ID).fact
    message_id = _derive_id(message_type, codec.encode_canonical(fact))
    return [_parse_data(message_type, data, source, message_id)]


def _convert_to_json_values(data: object) -> dict[str, Any]:
    """Return a message's data as dictionaries, lists and text. Refuse a float or a foreign type."""
    try:
        values: dict[str, Any] = codec.to_builtins(data)
    except TypeError as error:
        problem = Diagnostic(
            "unsupported_type",
            "a value in the message has a Python type that cannot be sent",
            f"The encoder names the type: {error}.",
            hint="convert it to str, int, Decimal, or the standard library's date or datetime",
        )
        raise InvalidValue(problem) from None
    _require_no_floats(values, "data")
    return values


def _require_no_floats(value: object, field: str) -> None:
    """Raise InvalidValue for a float at any depth. It is inexact, and NaN would be sent as null."""
    if isinstance(value, float):
        raise InvalidValue(
            Diagnostic(
                "inexact_number",
                f"`{field}` is the float {value}",
                hint="give a Decimal, an int or a string",
                values={"field": field},
            )
        )
    if isinstance(value, dict):
        for name, item in value.items():
            _require_no_floats(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            _require_no_floats(item, field)


def _parse_data(message_type: str, data: object, source: str, message_id: str) -> Message:
    """Check a message's data with the ledger's own parser. Raise InvalidValue if it fails."""
    (result,) = parse([record_of(message_type, data, source, message_id, _ORIGIN)])
    if isinstance(result, Refusal):
        raise InvalidValue(result.problem)
    return result


def _validate_rows(message_type: str, data: dict[str, Any], source: str) -> Iterator[Message]:
    """Check any number of rows, and yield them in order of time, as messages of a moderate size."""
    first_rows = range(0, len(data["rows"]), _ROWS_PER_CHECK)
    checked = [_parse_row_range(message_type, data, source, first) for first in first_rows]
    if not checked:
        return
    revision = checked[0].revision
    rows = Rows.joined([message.rows for message in checked if message.rows is not None])
    row_hashes = fingerprints(rows)
    order = np.lexsort((row_hashes, rows.interval))
    for start in range(0, len(order), delivery.ROWS_PER_MESSAGE):
        part = order[start : start + delivery.ROWS_PER_MESSAGE]
        content = f"{revision}:".encode() + row_hashes[part].astype("<u8").tobytes()
        message_id = _derive_id(message_type, content)
        yield message_of(rows.take(part), source, message_id, _ORIGIN, revision)


def _parse_row_range(message_type: str, data: dict[str, Any], source: str, first: int) -> Message:
    """Check the rows from index `first` on, up to a limit. An error's `row` counts from all."""
    rows: Sequence[object] = data["rows"][first : first + _ROWS_PER_CHECK]
    try:
        return _parse_data(message_type, data | {"rows": rows}, source, _PROVISIONAL_ID)
    except InvalidValue as error:
        if first == 0:
            raise
        problem = error.diagnostic.located(f"after the first {first:,} rows")
        if isinstance(row := problem.values.get("row"), int):
            problem = replace(problem, values=problem.values | {"row": first + row})
        raise InvalidValue(problem) from None


def _derive_id(message_type: str, content: bytes) -> str:
    """Return an id for some content. Re-sending relies on it, so it must never change."""
    digest = blake2b(content, digest_size=_ID_HASH_BYTES).hexdigest()
    return f"{message_type.removeprefix('wesm.')}/{digest}"
