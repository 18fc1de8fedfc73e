"""Removes what publishers' libraries put around a message, and finds repeated JSON names.

JSON lets an object give a name twice, and msgspec then keeps the last value. A ledger must refuse
such a message, since the sender may have meant either value.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue

NESTED_TOO_DEEPLY = Diagnostic(
    "nested_too_deeply",
    "the JSON is nested too deeply",
    hint="send the message in the shape of its schema",
)

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_SCHEMA_REGISTRY_PREFIX_BYTES = 5  # a zero byte, and then the schema's number
_MESSAGES_PER_CHECK = 100
# Only the structure is needed, so a float is replaced by its length and cannot overflow.
_STRUCTURE_DECODER = msgspec.json.Decoder(float_hook=len)


def not_json(error: Exception) -> Diagnostic:
    """Describe a record that a JSON decoder could not read."""
    hint = "send one CloudEvent as UTF-8 JSON"
    return Diagnostic("not_json", "the record is not JSON", f"{error}.", hint)


def strip_framing(value: bytes) -> bytes:
    """Return a record's JSON, without Schema Registry's prefix or a byte-order mark."""
    if value[:1] == b"{":
        return value
    if value[:1] == b"\0" and len(value) > _SCHEMA_REGISTRY_PREFIX_BYTES:
        value = value[_SCHEMA_REGISTRY_PREFIX_BYTES:]
    return value.removeprefix(_BYTE_ORDER_MARK)


def unquote_headers(attributes: dict[str, str]) -> dict[str, str]:
    """Return `ce_` headers as plain text. Some libraries write each one as a JSON string."""
    return {name: _unquote(text) for name, text in attributes.items()}


def _unquote(text: str) -> str:
    """Remove the quotation marks around a header's value, if it has them."""
    if not text.startswith('"'):
        return text
    try:
        return msgspec.json.decode(text, type=str)
    except ValueError:
        return text[1:-1] if text[1:].endswith('"') else text


def refuse_repeated_names(text: bytes) -> None:
    """Raise InvalidValue if an object in this valid JSON gives a name twice."""
    if _certainly_has_unique_names(text):
        return
    try:
        json.loads(
            text.decode(errors="replace"),
            object_pairs_hook=_require_unique_names,
            parse_int=len,
            parse_float=len,
        )
    except RecursionError:
        raise InvalidValue(NESTED_TOO_DEEPLY) from None
    except json.JSONDecodeError as error:  # in a part that msgspec skipped, such as an extension
        raise InvalidValue(not_json(error)) from None


def find_repeated_names(texts: Sequence[bytes]) -> Iterator[tuple[int, Diagnostic]]:
    """Yield the index and the diagnostic of each JSON text that gives a name twice.

    Texts are checked in groups, and one by one only if their group may have a repeated name.
    """
    for start in range(0, len(texts), _MESSAGES_PER_CHECK):
        group = texts[start : start + _MESSAGES_PER_CHECK]
        if _certainly_has_unique_names(b"[%b]" % b",".join(group)):
            continue
        for index, text in enumerate(group, start):
            try:
                refuse_repeated_names(text)
            except InvalidValue as error:
                yield index, error.diagnostic


def _certainly_has_unique_names(text: bytes) -> bool:
    """Test quickly that no JSON object gives a name twice. False means that one might.

    An object with a repeated name has fewer commas once it is decoded and encoded again. An
    escaped comma would hide that difference, so a text with such an escape is never certain.
    """
    try:
        encoded_again = msgspec.json.encode(_STRUCTURE_DECODER.decode(text))
    except (ValueError, RecursionError):
        return False
    return encoded_again.count(b",") == text.count(b",") and b"\\u002" not in text


def _require_unique_names(members: list[tuple[str, Any]]) -> None:
    """Raise InvalidValue if two of a JSON object's members have the same name."""
    if len(dict(members)) == len(members):
        return
    ((name, _),) = Counter(name for name, _ in members).most_common(1)
    raise InvalidValue(
        Diagnostic(
            "repeated_name",
            f"the name {name!r:.60} is given twice in one object",
            hint="give it once, and send the message again",
            values={"name": ascii(name[:60])[1:-1]},
        )
    )


def drop_rows_with_unique_names(text: bytes, decoded_values: int) -> bytes:
    """Return a message's JSON without its array of rows, if no row can have a repeated name.

    The array needs one comma fewer than the number of values that were decoded from it. A repeated
    name would add a comma. Dropping the rows spares the search for repeated names most of its work.
    """
    start = text.find(b"[")
    end = text.rfind(b"]")
    commas = np.count_nonzero(np.frombuffer(text, np.uint8)[start:end] == ord(","))
    if commas != decoded_values - 1:
        return text
    return text[:start] + b"0" + text[end + 1 :]
