"""Writes a JSON Schema for every message, and an AsyncAPI document.

Usage: python -m ledger.messages.schemas FOLDER
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from ledger.messages.allocation import AllocationIssued
from ledger.messages.codec import MAX_AMOUNT, MAX_FIGURE, MAX_ROWS, TOPICS, Id, Revision
from ledger.messages.decoding import WHOLE_NUMBERS
from ledger.messages.facts import FACTS
from ledger.messages.origin import Refusal
from ledger.messages.outbound import PUBLISHED
from ledger.messages.rows import CONDITIONS, LENGTHS, ROW_KINDS, RowKind
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import Fixed, Money
from ledger.version import VERSION

Schema = dict[str, Any]

_INTERVAL_SCHEMA = {
    "description": "The end of an interval, with its offset, on the five-minute grid.",
    "type": "string",
    "format": "date-time",
}
_OUTBOUND_ATTRIBUTES = {
    "time": {
        "description": "When the ledger recorded it.",
        "type": "string",
        "format": "date-time",
    },
    "position": {"description": "Its place in the ledger's whole log.", "type": "integer"},
    "serial": {"description": "Its number on this topic, from 1.", "type": "integer"},
    "datacontenttype": {"const": "application/json"},
}
_API_DESCRIPTION = (
    "Every message is a CloudEvents 1.0 event. An inbound one may also come in binary mode: its"
    " attributes as `ce_` headers, and its `data` as the record's value. The topics' prefix,"
    " `wesm.`, is a setting."
)
_NULL_SCHEMA = {"type": "null"}


def _number_schema(description: str, limit: int) -> Schema:
    """Return the schema of an inbound number whose size is below a limit."""
    return {
        "description": f"{description} A string or a JSON number; either is read exactly.",
        "type": ["string", "number"],
        "pattern": r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$",
        "exclusiveMinimum": -limit,
        "exclusiveMaximum": limit,
    }


def _custom_type_schema(kind: type, inbound: bool) -> Schema:
    """Return the schema of an interval, an amount or a quantity. Outbound numbers are strings."""
    if kind is Interval:
        return _INTERVAL_SCHEMA
    assert issubclass(kind, Fixed)
    if not inbound:
        return {"type": "string", "pattern": rf"^-?[0-9]+\.[0-9]{{{kind.PLACES}}}$"}
    description = "Pesos, in whole centavos." if kind is Money else "Rounded to 6 decimals."
    return _number_schema(description, MAX_AMOUNT)


def _type_schema(kind: object, inbound: bool = True) -> Schema:
    """Return the schema of a Python type, with no references, so that it can be used alone."""
    (root,), definitions = msgspec.json.schema_components(
        [kind], schema_hook=partial(_custom_type_schema, inbound=inbound), ref_template="{name}"
    )
    schema: Schema = _inline_references(root, definitions)
    return schema


def _inline_references(node: Any, definitions: Schema) -> Any:
    """Replace each `$ref` in a schema by its definition, and make the patterns portable."""
    if isinstance(node, dict) and "$ref" in node:
        return _inline_references(definitions[node["$ref"]], definitions)
    if isinstance(node, dict):
        return {name: _inline_references(value, definitions) for name, value in node.items()}
    if isinstance(node, list):
        return [_inline_references(item, definitions) for item in node]
    if isinstance(node, str):
        # Only Python's patterns need this lookahead, and some validators cannot read it.
        return node.removesuffix(r"(?!\n)")
    return node


def _object_schema(properties: Schema, required: tuple[str, ...]) -> Schema:
    return {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": False,
    }


def _row_field_schemas(kind: RowKind) -> dict[str, Schema]:
    """Return the schema of each field of one row."""
    fields = dict.fromkeys(kind.ids, _type_schema(Id))
    fields["interval_end"] = _INTERVAL_SCHEMA
    if kind is CONDITIONS:
        fields["condition"] = {"enum": CATEGORIES}
    for name in kind.figures:
        fields[name] = _number_schema("Rounded to 6 decimals.", MAX_FIGURE)
    for name, choices in kind.choices.items():
        fields[name] = {"enum": choices, "default": choices[0]}
    for name, choices in kind.sets.items():
        fields[name] = {"type": "array", "items": {"enum": choices}}
    for name in kind.booleans:
        fields[name] = {"enum": [True, False, "true", "false"], "default": False}
    if kind.has_minutes:
        description = "How long the row is: one interval, by default. It must end on that grid."
        fields["minutes"] = {"description": description, "enum": [*LENGTHS, *map(str, LENGTHS)]}
    return fields


def _rows_schema(kind: RowKind) -> Schema:
    """Return the schema of the `data` of a message of rows."""
    fields = _row_field_schemas(kind)
    for name in fields.keys() - kind.required:
        fields[name] = {"anyOf": [fields[name], _NULL_SCHEMA]}
    rows = {"type": "array", "maxItems": MAX_ROWS, "items": _object_schema(fields, kind.required)}
    revision = _type_schema(Revision) | {"default": 0}
    data = _object_schema({"revision": revision, "rows": rows}, required=("rows",))
    return {"description": kind.about, **data}


def _allow_lenient_forms(data: Schema) -> Schema:
    """Let an inbound schema accept null for an optional field, and a string for a whole number."""
    properties = data["properties"]
    for name, field in properties.items():
        if name not in data["required"] and _NULL_SCHEMA not in field.get("anyOf", ()):
            properties[name] = {"anyOf": [field, _NULL_SCHEMA]}
    for name in properties.keys() & WHOLE_NUMBERS:
        digits = {"type": "string", "pattern": "^[0-9]+$"}
        properties[name] = {"anyOf": [properties[name], digits]}
    return data


def _event_schema(message_type: str, data: Schema) -> Schema:
    """Return the schema of a whole CloudEvent, given the schema of its `data`."""
    is_inbound = message_type in FACTS or message_type in ROW_KINDS
    required_attributes = {
        "specversion": {"const": "1.0"},
        "source": _type_schema(Id),
        "type": {"const": message_type},
        # An outbound id joins several ids, so it may be longer than the limit on one.
        "id": _type_schema(Id if is_inbound else str),
    }
    optional_attributes = {} if is_inbound else _OUTBOUND_ATTRIBUTES
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": message_type,
        "description": data.pop("description"),
        "type": "object",
        "properties": {**required_attributes, **optional_attributes, "data": data},
        "required": [*required_attributes, "data"],
    }


def _types_by_topic() -> dict[str, list[str]]:
    """Return the message types on each topic. A retraction can come on any inbound topic."""
    types: dict[str, list[str]] = {topic: [] for topic in TOPICS}
    types["metering"] += ROW_KINDS
    for name, fact in FACTS.items():
        topics = [fact.TOPIC] if hasattr(fact, "TOPIC") else TOPICS
        for topic in topics:
            types[topic].append(name)
    types["ledger"] = list(PUBLISHED)
    types["allocations"] = [AllocationIssued.TYPE]
    types["rejected"] = [Refusal.TYPE]
    return types


def _asyncapi_document(events: dict[str, Schema]) -> Schema:
    """Return the AsyncAPI document, which lists the topics and points to each event's schema."""
    topics = _types_by_topic()
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "wesm-ledger", "version": VERSION, "description": _API_DESCRIPTION},
        "defaultContentType": "application/cloudevents+json",
        "servers": {"kafka": {"host": "localhost:9092", "protocol": "kafka"}},
        "channels": {
            topic: {
                "address": f"wesm.{topic}",
                "messages": {name: {"$ref": f"#/components/messages/{name}"} for name in names},
            }
            for topic, names in topics.items()
        },
        "operations": {
            topic: {
                "action": "receive" if topic in TOPICS else "send",
                "channel": {"$ref": f"#/channels/{topic}"},
            }
            for topic in topics
        },
        "components": {
            "messages": {
                name: {
                    "name": name,
                    "description": event["description"],
                    "payload": {"$ref": f"./{name}.json"},
                }
                for name, event in events.items()
            }
        },
    }


def documents() -> dict[str, str]:
    """Return the name and text of every schema file."""
    outbound = {**PUBLISHED, AllocationIssued.TYPE: AllocationIssued, Refusal.TYPE: Refusal}
    data = {name: _type_schema(struct, inbound=False) for name, struct in outbound.items()}
    # `surplus.computed` goes both ways, and its inbound schema accepts the outbound form too.
    for name, fact in FACTS.items():
        data[name] = _allow_lenient_forms(_type_schema(fact))
    for name, kind in ROW_KINDS.items():
        data[name] = _allow_lenient_forms(_rows_schema(kind))
    events = {name: _event_schema(name, schema) for name, schema in sorted(data.items())}
    files = events | {"asyncapi": _asyncapi_document(events)}
    return {f"{name}.json": json.dumps(content, indent=1) + "\n" for name, content in files.items()}


def write(folder: Path) -> None:
    """Replace the schema files in a folder."""
    folder.mkdir(exist_ok=True)
    for old in folder.glob("wesm.*.json"):
        old.unlink()
    for name, text in documents().items():
        (folder / name).write_text(text, "utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(Path(sys.argv[1]))
