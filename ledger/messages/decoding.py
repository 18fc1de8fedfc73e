"""Decodes one raw record into its CloudEvents envelope and its typed data."""

import re
from base64 import b64decode
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.messages import codec
from ledger.messages.codec import MAX_MESSAGE_BYTES, MAX_ROWS, Id, Revision
from ledger.messages.facts import FACTS
from ledger.messages.framing import (
    NESTED_TOO_DEEPLY,
    not_json,
    refuse_repeated_names,
    strip_framing,
    unquote_headers,
)
from ledger.messages.origin import Record
from ledger.messages.rows import ROW_KINDS, RowKind

# Publishers that write every number as a string write these as strings too.
WHOLE_NUMBERS = ("revision", "interval_minutes", "day_count", "consumption_rows")


class Envelope(Struct, gc=False):
    """A CloudEvents 1.0 event. Extensions belong to the publisher and are ignored."""

    specversion: Literal["1.0"]
    id: Id
    source: Id
    type: Id
    data: Raw = Raw()
    data_base64: Raw = Raw()  # a CloudEvents library uses this when it is given bytes


def _row_field(kind: RowKind, name: str) -> tuple[Any, ...]:
    """Return the definition of one field of a row, in the form that `msgspec.defstruct` takes."""
    field_type: Any
    if name in kind.scalars:
        field_type = Any  # a JSON number then arrives as its own text, and never as a float
    elif name in kind.sets:
        field_type = list[str]
    else:
        field_type = str
    if name in kind.required:
        return name, field_type
    return name, Any if field_type is Any else field_type | None, None


def _define_data_struct(kind: RowKind) -> type[Struct]:
    """Define the struct for the `data` of a message of rows: its `rows` and its `revision`."""
    row_fields = [_row_field(kind, name) for name in kind.fields]
    row = msgspec.defstruct("Row", row_fields, forbid_unknown_fields=True, gc=False)
    rows: Any = Annotated[list[row], Meta(max_length=MAX_ROWS)]  # type: ignore[valid-type]
    fields: list[Any] = [("rows", rows), ("revision", Revision, 0)]
    return msgspec.defstruct("Data", fields, forbid_unknown_fields=True, gc=False)


def _define_event_struct(kind: RowKind) -> type[Struct]:
    """Define the struct for a whole message of rows, tagged by its CloudEvents `type`."""
    attributes = [
        (field.name, field.type)
        for field in msgspec.structs.fields(Envelope)
        if field.required and field.name != "type"
    ]
    return msgspec.defstruct(
        "Event",
        [*attributes, ("data", _define_data_struct(kind))],
        namespace={"type": kind.type},
        tag_field="type",
        tag=kind.type,
        gc=False,
    )


_DATA_STRUCTS: dict[str, type[Struct]] = {
    **FACTS,
    **{name: _define_data_struct(kind) for name, kind in ROW_KINDS.items()},
}
_DATA_DECODERS: dict[str, msgspec.json.Decoder[Any]] = {
    name: codec.decoder(struct) for name, struct in _DATA_STRUCTS.items()
}
_ENVELOPE_DECODER = msgspec.json.Decoder(Envelope)
_ROW_EVENT_DECODER: msgspec.json.Decoder[Any] = codec.decoder(
    reduce(or_, map(_define_event_struct, ROW_KINDS.values()))
)


def decode_record(record: Record) -> tuple[Envelope, Any, bytes]:
    """Return a record's envelope, its typed data, and the JSON text that holds the data.

    A valid message of rows is decoded in one pass. Any other record takes two passes, one for the
    envelope and one for the data, so that an error can say which of them is wrong.

    Raises:
        InvalidValue: The record is not a valid message.
    """
    text = strip_framing(record.value or b"")
    if record.attributes is None and len(text) <= MAX_MESSAGE_BYTES:
        try:
            event = _ROW_EVENT_DECODER.decode(text)
        except (ValueError, RecursionError):
            pass
        else:
            return event, event.data, text
    envelope = decode_envelope(record)
    if envelope.type not in _DATA_DECODERS:
        raise InvalidValue(
            Diagnostic(
                "unknown_message_type",
                f"unknown type {envelope.type!r}",
                hint="use one of the types that docs/reference/messages.md lists",
                values={"type": envelope.type},
            )
        )
    if _has_value(envelope.data_base64) and not _has_value(envelope.data):
        refuse_repeated_names(text)
        text = strip_framing(_decode_base64(envelope.data_base64))
        envelope.data = Raw(text)
    return envelope, _decode_data(envelope), text


def decode_envelope(record: Record) -> Envelope:
    """Decode a CloudEvent in structured or binary mode, or raise InvalidValue."""
    value = _require_value_within_limit(record)
    try:
        if record.attributes is None:
            return _ENVELOPE_DECODER.decode(strip_framing(value))
        data = {"data": Raw(strip_framing(value)), "data_base64": Raw()}
        return msgspec.convert({**unquote_headers(record.attributes), **data}, Envelope)
    except msgspec.ValidationError as error:
        hint = "give specversion 1.0, id, source, type and data"
        if record.origin.topic:
            hint += ", or in binary mode the headers ce_specversion, ce_id, ce_source and ce_type"
        detail = f"{codec.describe_error(error)}."
        problem = Diagnostic("not_a_cloud_event", "the record is not a CloudEvent", detail, hint)
    except (msgspec.DecodeError, UnicodeError) as error:
        problem = not_json(error)
    except RecursionError:
        problem = NESTED_TOO_DEEPLY
    raise InvalidValue(problem)


def _require_value_within_limit(record: Record) -> bytes:
    """Return a record's bytes, or raise InvalidValue if there are none or too many."""
    if not record.value:
        raise InvalidValue(
            Diagnostic(
                "empty_record",
                "the record is empty (a tombstone)",
                hint="to withdraw a fact, send wesm.message.retracted",
            )
        )
    if len(record.value) > MAX_MESSAGE_BYTES:
        raise InvalidValue(
            Diagnostic(
                "message_too_large",
                f"the message is over {MAX_MESSAGE_BYTES // 2**20} MiB",
                hint="send its rows in several messages",
                values={"limit": MAX_MESSAGE_BYTES},
            )
        )
    return record.value


def _has_value(field: Raw) -> bool:
    """Return whether a JSON field is present and not null."""
    return bool(field) and field != Raw(b"null")


def _decode_base64(field: Raw) -> bytes:
    try:
        return b64decode(msgspec.json.decode(field, type=str), validate=True)
    except ValueError:
        raise InvalidValue(
            Diagnostic(
                "invalid_base64",
                "`data_base64` is not base64",
                hint="give the data as a JSON object in `data`",
            )
        ) from None


def _decode_data(envelope: Envelope) -> Any:
    """Decode an envelope's `data` as the struct for its type, or raise InvalidValue."""
    if not envelope.data:
        raise InvalidValue(
            Diagnostic(
                "missing_data", "the message has no `data`", hint="give `data` as a JSON object"
            )
        )
    try:
        return _decode_with_leniency(envelope.data, envelope.type)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        problem = codec.diagnose_decode_error(error)
        raise InvalidValue(
            problem.located(f"bad data for {envelope.type}", type=envelope.type)
        ) from None


def _decode_with_leniency(data: Raw, message_type: str) -> Any:
    """Decode a message's data as it is or, if that fails, after `_normalise` has tidied it."""
    decoder = _DATA_DECODERS[message_type]
    try:
        return decoder.decode(data)
    except msgspec.ValidationError:
        normalised = _normalise(data, _DATA_STRUCTS[message_type])
        if normalised is None:
            raise
        return decoder.decode(normalised)


def _normalise(data: Raw, struct: type[Struct]) -> bytes | None:
    """Drop optional fields that are null, and unquote whole numbers. Return None if neither occurs.

    The lax mode of msgspec would accept these too, but also much that should be refused.
    """
    given = msgspec.json.decode(data, type=dict[str, Raw])
    optional = {field.encode_name for field in msgspec.structs.fields(struct) if not field.required}
    fields = {
        name: value for name, value in given.items() if _has_value(value) or name not in optional
    }
    for name in fields.keys() & WHOLE_NUMBERS:
        if digits := re.fullmatch(rb'"([0-9]{1,20})"', bytes(fields[name])):
            fields[name] = Raw(b"%d" % int(digits[1]))
    return None if fields == given else msgspec.json.encode(fields)
