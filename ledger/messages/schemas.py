"""Writes a JSON Schema for every message, and an AsyncAPI document.

Usage: python -m ledger.messages.schemas FOLDER
"""

import json
import sys
import tomllib
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from ledger.messages.allocation import AllocationIssued
from ledger.messages.codec import MAX_AMOUNT, MAX_FIGURE, MAX_ROWS, TOPICS, Id, Revision
from ledger.messages.decoding import WHOLE_NUMBERS
from ledger.messages.facts import FACTS
from ledger.messages.outbound import PUBLISHED, LineEvent, kinds_published_as
from ledger.messages.outcomes import OutcomeReported, RecordRejected
from ledger.messages.rows import CONDITIONS, LENGTHS, ROW_KINDS, RowKind
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import Fixed, Money
from ledger.version import VERSION

Schema = dict[str, Any]

_INTERVAL_SCHEMA = {"type": "string", "format": "date-time"}
_ATTRIBUTE_DESCRIPTIONS = {
    "specversion": "The version of CloudEvents.",
    "source": "Names the sender. Together with `id`, it identifies the message.",
    "type": "The type of the message.",
    "id": "Unique for the source. A message that is sent again has the same id.",
    "data": "The content of the message.",
}
_OUTBOUND_ATTRIBUTES = {
    "time": {
        "description": "When the ledger recorded it.",
        "type": "string",
        "format": "date-time",
    },
    "position": {"description": "Its place in the ledger's whole log.", "type": "integer"},
    "serial": {"description": "Its number on this topic, from 1.", "type": "integer"},
    "datacontenttype": {"description": "The format of `data`.", "const": "application/json"},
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
        fields["minutes"] = {"enum": [*LENGTHS, *map(str, LENGTHS)]}
    return fields


def _rows_schema(kind: RowKind) -> Schema:
    """Return the schema of the `data` of a message of rows."""
    fields = _row_field_schemas(kind)
    for name in fields.keys() - kind.required:
        fields[name] = {"anyOf": [fields[name], _NULL_SCHEMA]}
    row = {"title": kind.name, **_object_schema(fields, kind.required)}
    rows = {"type": "array", "maxItems": MAX_ROWS, "items": row}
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


@cache
def load_descriptions() -> dict[str, dict[str, str]]:
    """Return the fields' descriptions, by the title of a field's object and then by its name."""
    file = resources.files("ledger.messages") / "descriptions.toml"
    return tomllib.loads(file.read_text("utf-8"))


def _describe_fields(node: Any) -> Any:
    """Return a copy of a schema in which each field, at any depth, has its description."""
    if isinstance(node, list):
        return [_describe_fields(item) for item in node]
    if not isinstance(node, dict):
        return node
    schema = {name: _describe_fields(value) for name, value in node.items()}
    tables = load_descriptions()
    descriptions = tables["common"] | tables.get(schema.get("title", ""), {})
    for name, field in schema.get("properties", {}).items():
        if name in descriptions:
            # A number's own description says how it is written and rounded.
            number_format = field.get("description", "") if "pattern" in field else ""
            field["description"] = f"{descriptions[name]} {number_format}".strip()
    return schema


def _outbound_schema(struct: type) -> Schema:
    """Return the schema of an outbound event's `data`, with a line's possible kinds."""
    schema = _type_schema(struct, inbound=False)
    if issubclass(struct, LineEvent):
        schema["title"] = LineEvent.__name__
        schema["properties"]["kind"] = {"enum": kinds_published_as(struct)}
    return schema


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
    description = data.pop("description")
    properties = {**required_attributes, **optional_attributes, "data": _describe_fields(data)}
    for name, text in _ATTRIBUTE_DESCRIPTIONS.items():
        properties[name] = {"description": text, **properties[name]}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": message_type,
        "description": description,
        "type": "object",
        "properties": properties,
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
    types["rejected"] = [RecordRejected.TYPE]
    types["outcomes"] = [OutcomeReported.TYPE]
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
    outbound: dict[str, type] = {
        **PUBLISHED,
        AllocationIssued.TYPE: AllocationIssued,
        RecordRejected.TYPE: RecordRejected,
        OutcomeReported.TYPE: OutcomeReported,
    }
    data = {name: _outbound_schema(struct) for name, struct in outbound.items()}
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
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob("wesm.*.json"):
        old.unlink()
    for name, text in documents().items():
        (folder / name).write_text(text, "utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(Path(sys.argv[1]))
