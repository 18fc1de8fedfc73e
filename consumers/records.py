"""Kafka records as the ledger's own, in either CloudEvents mode."""

from collections.abc import Iterable

import msgspec
from aiokafka import ConsumerRecord

from ledger.messages.codec import Topic
from ledger.messages.framing import unframed
from ledger.messages.inbound import Record
from ledger.messages.origin import Origin

_MAX_ATTRIBUTES, _MAX_ATTRIBUTE_BYTES = 64, 2048  # more than any valid id takes


class _Whole(msgspec.Struct):
    specversion: str


def records_of(records: Iterable[ConsumerRecord], place: str, topic: Topic | None) -> list[Record]:
    return [
        Record(
            each.value,
            Origin(place, each.offset, topic),
            attributes_of(each) if each.headers else None,
        )
        for each in records
    ]


def attributes_of(record: ConsumerRecord) -> dict[str, str] | None:
    """The `ce_` headers, unless the value is a whole CloudEvent: then no header matters, however odd."""
    found = [
        (name, value) for name, value in record.headers if name[:3] == "ce_" and value is not None
    ]
    if not found or _is_whole(record.value or b""):
        return None
    found.sort(key=lambda header: header[0][3:] not in ("specversion", "id", "source", "type"))
    return {
        name[3:_MAX_ATTRIBUTES]: value[:_MAX_ATTRIBUTE_BYTES].decode(errors="backslashreplace")
        for name, value in found[:_MAX_ATTRIBUTES]
    }


def _is_whole(value: bytes) -> bool:
    try:
        return b'"specversion"' in value and bool(
            msgspec.json.decode(unframed(value), type=_Whole).specversion
        )
    except (ValueError, RecursionError):
        return False
