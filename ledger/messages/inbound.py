"""Turns raw records into checked messages or refusals. It needs no database, so workers do it in parallel."""

import re
from base64 import b64decode
from collections.abc import Iterable
from functools import reduce
from hashlib import blake2b
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from ledger.diagnostics import Diagnostic
from ledger.messages import codec
from ledger.messages.codec import MAX_MESSAGE_BYTES, MAX_ROWS, Id, Revision, Topic
from ledger.messages.facts import FACTS, Fact
from ledger.messages.framing import (
    refuse_repeated_names,
    repeated_names,
    unframed,
    unquoted,
    without_sound_rows,
)
from ledger.messages.origin import Origin, Refusal
from ledger.messages.rows import ROW_KINDS, RowKind, Rows, fingerprints

if TYPE_CHECKING:  # Polars is slow to import, and a command that sends no rows does not need it
    from polars import Series

    from ledger.messages.gathering import Gathered


class Record(Struct, gc=False):
    """A line of a file or a Kafka record, as it came."""

    value: bytes | None
    origin: Origin
    attributes: dict[str, str] | None = (
        None  # in CloudEvents binary mode: the `ce_` headers, unprefixed
    )


class Message(Struct, gc=False):
    """A checked message: a fact, or rows `start` to `stop` of columns that it may share with others."""

    source: str
    id: str
    topic: Topic
    digest: int  # of its meaning; tells a repeat from an id used again
    record: Record
    fact: Fact | None = None
    rows: Rows | None = None
    start: int = 0
    stop: int = 0
    revision: int = 0
    cut: dict[str, int] | None = (
        None  # for a request from Kafka: each partition's first offset after it
    )


class Envelope(Struct, gc=False):
    """A CloudEvents 1.0 event. Extensions are the publisher's own and are ignored."""

    specversion: Literal["1.0"]
    id: Id
    source: Id
    type: Id
    data: Raw = Raw()
    data_base64: Raw = Raw()  # as a CloudEvents library writes data that it was given as bytes


def _data_type(kind: RowKind) -> type[Struct]:
    def field(name: str) -> tuple[Any, ...]:
        # A figure is Any, so that a JSON number arrives as its own text and never as a float.
        held: Any = Any if name in kind.scalars else list[str] if name in kind.sets else str
        return (
            (name, held)
            if name in kind.required
            else (name, Any if held is Any else held | None, None)
        )

    row = msgspec.defstruct("Row", map(field, kind.fields), forbid_unknown_fields=True, gc=False)
    rows: Any = Annotated[list[row], Meta(max_length=MAX_ROWS)]  # type: ignore[valid-type]
    fields: list[Any] = [("rows", rows), ("revision", Revision, 0)]
    return msgspec.defstruct("Data", fields, forbid_unknown_fields=True, gc=False)


def _event_type(kind: RowKind) -> type[Struct]:
    """The envelope with its data typed."""
    fields = [
        (f.name, f.type)
        for f in msgspec.structs.fields(Envelope)
        if f.required and f.name != "type"
    ]
    return msgspec.defstruct(
        "Event",
        [*fields, ("data", _data_type(kind))],
        namespace={"type": kind.type},
        tag_field="type",
        tag=kind.type,
        gc=False,
    )


WHOLE_NUMBERS = ("revision", "interval_minutes", "day_count", "consumption_rows")
_ENVELOPE = msgspec.json.Decoder(Envelope)
_DATA: dict[str, type[Struct]] = {
    **FACTS,
    **{name: _data_type(kind) for name, kind in ROW_KINDS.items()},
}
_DECODERS: dict[str, msgspec.json.Decoder[Any]] = {
    name: codec.decoder(kind) for name, kind in _DATA.items()
}
_FEW_ROWS = 20  # in a message that is quicker to read twice than to count the commas of
_ROW_EVENTS: msgspec.json.Decoder[Any] = codec.decoder(
    reduce(or_, map(_event_type, ROW_KINDS.values()))
)


def envelope_of(record: Record) -> Envelope:
    """Raises ValueError, with the cause and the remedy, unless the record is a CloudEvent."""
    if not record.value:
        raise ValueError(
            "the record is empty (a tombstone); to withdraw a fact, send wesm.message.retracted"
        )
    if len(record.value) > MAX_MESSAGE_BYTES:
        raise ValueError(
            f"the message is over {MAX_MESSAGE_BYTES // 2**20} MiB; send its rows in several"
        )
    try:
        if record.attributes is None:
            return _ENVELOPE.decode(unframed(record.value))
        given = {
            **unquoted(record.attributes),
            "data": Raw(unframed(record.value)),
            "data_base64": Raw(),
        }
        return msgspec.convert(given, Envelope)
    except msgspec.ValidationError as error:
        cause = (
            f"not a CloudEvent: {codec.describe_error(error)}; give specversion 1.0, id, source, type and data"
            + " or, in binary mode, the headers ce_specversion, ce_id, ce_source and ce_type"
            * bool(record.origin.topic)
        )
    except (msgspec.DecodeError, UnicodeError) as error:
        cause = f"not JSON: {error}; send one CloudEvent as UTF-8 JSON"
    except RecursionError:
        cause = "the JSON is nested too deeply; send the message in the shape of its schema"
    raise ValueError(cause)


def record_of(kind: str, data: object, source: str, id: str, origin: Origin) -> Record:
    """A record in structured mode, for data that was not born as a message."""
    event = {"specversion": "1.0", "id": id, "source": source, "type": kind, "data": data}
    return Record(codec.encode(event), origin)


def message_of(rows: Rows, source: str, id: str, origin: Origin, revision: int = 0) -> Message:
    """The rows of a table as one message."""
    digest = _digest(_salt(rows.kind), int(fingerprints(rows).sum()), revision)
    return Message(
        source, id, "metering", digest, Record(None, origin), None, rows, 0, len(rows), revision
    )


def refusal_of(record: Record, problem: Diagnostic | str) -> Refusal:
    return Refusal.of(record.origin, record.value, problem, record.attributes)


def parse(records: Iterable[Record]) -> list[Message | Refusal]:
    """One result for each record, in order."""
    results: list[Message | Refusal] = []
    gathered: dict[str, Gathered] = {}
    texts: dict[int, bytes] = {}  # the JSON of each message of rows, by its place in the results
    for record in records:
        try:
            envelope, data, text = _decoded(record)
            if isinstance(data, Fact):
                refuse_repeated_names(text)
            topic: Topic = data.topic if isinstance(data, Fact) else "metering"
            if record.origin.topic not in (None, topic):
                raise ValueError(
                    f"{envelope.type} is not accepted on this topic; publish it on wesm.{topic}"
                )
        except ValueError as error:
            results.append(refusal_of(record, str(error)))
            continue
        message = Message(envelope.source, envelope.id, topic, 0, record, revision=data.revision)
        if isinstance(data, Fact):
            meaning = msgspec.json.encode(
                [envelope.type, data], enc_hook=codec.to_wire, order="sorted"
            )
            message.fact, message.digest = data, _hash(meaning)
        else:
            if envelope.type not in gathered:
                from ledger.messages import gathering

                gathered[envelope.type] = gathering.Gathered(ROW_KINDS[envelope.type])
            gathered[envelope.type].add(len(results), data.rows)
            texts[len(results)] = text
        results.append(message)
    for group in gathered.values():
        _check_rows(group, results, texts)
    return results


def _decoded(record: Record) -> tuple[Envelope, Any, bytes]:
    """The envelope, the data, and the JSON that holds the data.

    Sound rows are read in one pass. Anything else takes two, which also find the words for what is wrong.
    """
    text = unframed(record.value or b"")
    if record.attributes is None and len(text) <= MAX_MESSAGE_BYTES:
        try:
            event = _ROW_EVENTS.decode(text)
            return event, event.data, text
        except (ValueError, RecursionError):
            pass
    envelope = envelope_of(record)
    if envelope.type not in _DECODERS:
        raise ValueError(f"unknown type {envelope.type!r}; docs/messages.md lists the types")
    if _is_given(envelope.data_base64) and not _is_given(envelope.data):
        refuse_repeated_names(text)
        envelope.data = Raw(text := unframed(_from_base64(envelope.data_base64)))
    return envelope, _data_of(envelope), text


def _is_given(field: Raw) -> bool:
    return bool(field) and field != Raw(b"null")


def _from_base64(field: Raw) -> bytes:
    try:
        return b64decode(msgspec.json.decode(field, type=str), validate=True)
    except ValueError:
        raise ValueError(
            "`data_base64` is not base64; give the data as a JSON object in `data`"
        ) from None


def _data_of(envelope: Envelope) -> Any:
    if not envelope.data:
        raise ValueError("it has no `data`; give that as a JSON object")
    decoder = _DECODERS[envelope.type]
    try:
        try:
            return decoder.decode(envelope.data)
        except msgspec.ValidationError:
            if not (respelt := _respelt(envelope.data, _DATA[envelope.type])):
                raise
            return decoder.decode(respelt)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        cause = codec.describe_error(error)
        raise ValueError(
            f"bad data for {envelope.type}: {cause}; correct it and send it again"
        ) from None


def _respelt(data: Raw, kind: type[Struct]) -> bytes | None:
    """The data without nulls for optional fields, and with whole numbers unquoted, if that changes it.

    msgspec's lax mode would let much else through too.
    """
    given = msgspec.json.decode(data, type=dict[str, Raw])
    optional = {field.encode_name for field in msgspec.structs.fields(kind) if not field.required}
    fields = {
        name: value for name, value in given.items() if _is_given(value) or name not in optional
    }
    for name in fields.keys() & WHOLE_NUMBERS:
        if digits := re.fullmatch(rb'"([0-9]{1,20})"', bytes(fields[name])):
            fields[name] = Raw(b"%d" % int(digits[1]))
    return None if fields == given else msgspec.json.encode(fields)


def _check_rows(
    group: "Gathered", results: list[Message | Refusal], texts: dict[int, bytes]
) -> None:
    """Check the rows of many messages as one set of columns, which makes one-row messages cheap."""
    from ledger.messages.row_parser import parse_rows

    kind, ends = group.kind, np.cumsum(group.counts)
    rows, problems = parse_rows(kind, columns := group.columns())
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(fingerprints(rows))])[
        np.append(0, ends)
    ]
    start, salt = 0, _salt(kind)
    for index, stop, total in zip(
        group.indexes, ends.tolist(), np.diff(sums).tolist(), strict=True
    ):
        message = results[index]
        assert isinstance(message, Message)
        message.rows, message.start, message.stop = rows, start, stop
        message.digest, start = _digest(salt, total, message.revision), stop
    for problem, n in zip(
        problems, np.searchsorted(ends, [p.row for p in problems], "right"), strict=True
    ):
        message = results[group.indexes[n]]
        if isinstance(message, Message):
            reason = f"row {problem.row - message.start + 1}, `{problem.field}`: {problem.cause}"
            results[group.indexes[n]] = refusal_of(message.record, reason)
    _refuse_repeated_names(group, columns, results, texts)


def _refuse_repeated_names(
    group: "Gathered",
    columns: dict[str, "Series"],
    results: list[Message | Refusal],
    texts: dict[int, bytes],
) -> None:
    for index, count in zip(group.indexes, group.counts, strict=True):
        if count > _FEW_ROWS and isinstance(message := results[index], Message):
            texts[index] = without_sound_rows(texts[index], _members(columns, message))
    for n, reason in repeated_names([texts[index] for index in group.indexes]):
        if isinstance(message := results[group.indexes[n]], Message):
            results[group.indexes[n]] = refusal_of(message.record, reason)


def _members(columns: dict[str, "Series"], message: Message) -> int:
    """How many fields the message's rows give a value for."""
    count, members = message.stop - message.start, 0
    for column in columns.values():
        if not (nulls := column.null_count()):
            members += count
        elif nulls < len(column):
            members += count - column.slice(message.start, count).null_count()
    return members


def _hash(content: bytes) -> int:
    return int.from_bytes(blake2b(content, digest_size=8).digest()) >> 1


def _salt(kind: RowKind) -> int:
    return _hash(kind.type.encode())


def _digest(salt: int, rows: int, revision: int) -> int:
    return (salt + rows + revision) & (2**63 - 1)
