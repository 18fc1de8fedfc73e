"""What publishers' libraries put around a message, and what JSON allows but a ledger cannot."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_SCHEMA_ID_BYTES = 5  # Schema Registry's: a zero, then the schema's number
_AT_ONCE = 100  # messages
_ANY = msgspec.json.Decoder(
    float_hook=len
)  # only the shape matters, and no number may be out of range


def unframed(value: bytes) -> bytes:
    """A record's JSON, without Schema Registry's prefix or a byte-order mark."""
    if value[:1] == b"{":
        return value
    if value[:1] == b"\0" and len(value) > _SCHEMA_ID_BYTES:
        value = value[_SCHEMA_ID_BYTES:]
    return value.removeprefix(_BYTE_ORDER_MARK)


def unquoted(attributes: dict[str, str]) -> dict[str, str]:
    """`ce_` headers as text. Some libraries write each as a JSON string."""
    return {name: _unquoted(text) if text[:1] == '"' else text for name, text in attributes.items()}


def _unquoted(text: str) -> str:
    try:
        return msgspec.json.decode(text, type=str)
    except ValueError:
        return text[1:-1] if text[1:].endswith('"') else text


def _is_surely_sound(text: bytes) -> bool:
    """Written out again, an object that has a name twice has fewer commas, unless one was escaped."""
    try:
        return (
            msgspec.json.encode(_ANY.decode(text)).count(b",") == text.count(b",")
            and b"\\u002" not in text
        )
    except (ValueError, RecursionError):
        return False


def repeated_names(texts: Sequence[bytes]) -> Iterator[tuple[int, str]]:
    """The index of each text that has a name twice, and the words for it. Many are read at once."""
    for start in range(0, len(texts), _AT_ONCE):
        some = texts[start : start + _AT_ONCE]
        if not _is_surely_sound(b"[%b]" % b",".join(some)):
            for index, text in enumerate(some, start):
                try:
                    refuse_repeated_names(text)
                except ValueError as error:
                    yield index, str(error)


def refuse_repeated_names(text: bytes) -> None:
    """Raises ValueError if an object in this valid JSON has a name twice. The decoder would keep only the last."""
    if _is_surely_sound(text):
        return
    try:
        json.loads(
            text.decode(errors="replace"),
            object_pairs_hook=_checked,
            parse_int=len,
            parse_float=len,
        )
    except RecursionError:
        raise ValueError(
            "the JSON is nested too deeply; send the message in the shape of its schema"
        ) from None


def _checked(members: list[tuple[str, Any]]) -> None:
    if len(dict(members)) < len(members):
        ((name, _),) = Counter(name for name, _ in members).most_common(1)
        raise ValueError(
            f"the name {name!r:.60} is given twice in one object; give it once, and send it again"
        )


def without_sound_rows(text: bytes, members: int) -> bytes:
    """A message less its array of rows, if that has no more commas than the `members` that were decoded need.

    No name is then given twice in it, and the bulk of the message need not be read again.
    """
    start, end = text.find(b"["), text.rfind(b"]")
    commas = np.count_nonzero(np.frombuffer(text, np.uint8)[start:end] == ord(","))
    return text[:start] + b"0" + text[end + 1 :] if commas == members - 1 else text
