"""Writes a JSON Schema for every message, and an AsyncAPI document: `python -m ledger.messages.schemas FOLDER`."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from ledger.messages.allocation import AllocationIssued
from ledger.messages.codec import MAX_AMOUNT, MAX_FIGURE, MAX_ROWS, TOPICS, Id, Revision
from ledger.messages.facts import FACTS
from ledger.messages.inbound import WHOLE_NUMBERS
from ledger.messages.origin import Refusal
from ledger.messages.outbound import PUBLISHED
from ledger.messages.rows import CONDITIONS, LENGTHS, ROW_KINDS, RowKind
from ledger.rules.calendar import Interval
from ledger.rules.categories import CATEGORIES
from ledger.rules.money import Fixed, Money
from ledger.version import VERSION

Schema = dict[str, Any]

_INTERVAL = {
    "description": "The end of an interval, with its offset, on the five-minute grid.",
    "type": "string",
    "format": "date-time",
}
_PLACE = {
    "time": {
        "description": "When the ledger recorded it.",
        "type": "string",
        "format": "date-time",
    },
    "position": {"description": "Its place in the ledger's whole log.", "type": "integer"},
    "serial": {"description": "Its number on this topic, from 1.", "type": "integer"},
    "datacontenttype": {"const": "application/json"},
}
_ABOUT = (
    "Every message is a CloudEvents 1.0 event. An inbound one may also come in binary mode: its attributes"
    " as `ce_` headers, and its `data` as the record's value. The topics' prefix, `wesm.`, is a setting."
)


def _number(about: str, limit: int) -> Schema:
    return {
        "description": f"{about} A string or a JSON number; either is read exactly.",
        "type": ["string", "number"],
        "pattern": r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$",
        "exclusiveMinimum": -limit,
        "exclusiveMaximum": limit,
    }


def _scalar(inbound: bool, kind: type) -> Schema:
    if kind is Interval:
        return _INTERVAL
    assert issubclass(kind, Fixed)
    if inbound:
        return _number(
            "Pesos, in whole centavos." if kind is Money else "Rounded to 6 decimals.", MAX_AMOUNT
        )
    return {"type": "string", "pattern": rf"^-?[0-9]+\.[0-9]{{{kind.PLACES}}}$"}


def _schema_of(kind: object, inbound: bool = True) -> Schema:
    """With no references, so that a tool can take `data` alone."""
    (root,), parts = msgspec.json.schema_components(
        [kind], schema_hook=partial(_scalar, inbound), ref_template="{name}"
    )

    def inlined(node: Any) -> Any:
        if isinstance(node, dict):
            return (
                inlined(parts[node["$ref"]])
                if "$ref" in node
                else {k: inlined(v) for k, v in node.items()}
            )
        if isinstance(
            node, str
        ):  # only Python's patterns need this, and some validators cannot read it
            return node.removesuffix(r"(?!\n)")
        return [*map(inlined, node)] if isinstance(node, list) else node

    schema: Schema = inlined(root)
    return schema


def _object(properties: Schema, required: tuple[str, ...]) -> Schema:
    return {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": False,
    }


def _rows_schema(kind: RowKind) -> Schema:
    fields = dict.fromkeys(kind.ids, _schema_of(Id)) | {"interval_end": _INTERVAL}
    if kind is CONDITIONS:
        fields["condition"] = {"enum": CATEGORIES}
    fields |= dict.fromkeys(kind.figures, _number("Rounded to 6 decimals.", MAX_FIGURE))
    fields |= {
        name: {"enum": choices, "default": choices[0]} for name, choices in kind.choices.items()
    }
    fields |= {
        name: {"type": "array", "items": {"enum": choices}} for name, choices in kind.sets.items()
    }
    fields |= {
        name: {"enum": [True, False, "true", "false"], "default": False} for name in kind.booleans
    }
    if kind.has_minutes:
        about = "How long the row is: one interval, by default. It must end on that grid."
        fields["minutes"] = {"description": about, "enum": [*LENGTHS, *map(str, LENGTHS)]}
    row = {
        name: f if name in kind.required else {"anyOf": [f, {"type": "null"}]}
        for name, f in fields.items()
    }
    rows = {"type": "array", "maxItems": MAX_ROWS, "items": _object(row, kind.required)}
    data = _object({"revision": _schema_of(Revision) | {"default": 0}, "rows": rows}, ("rows",))
    return {"description": kind.about, **data}


def _as_accepted(data: Schema) -> Schema:
    """A whole number may come as a string too, and an optional field as null."""
    for name, field in data["properties"].items():
        if name not in data["required"] and {"type": "null"} not in field.get("anyOf", ()):
            data["properties"][name] = {"anyOf": [field, {"type": "null"}]}
    for name in data["properties"].keys() & WHOLE_NUMBERS:
        data["properties"][name] = {
            "anyOf": [data["properties"][name], {"type": "string", "pattern": "^[0-9]+$"}]
        }
    return data


def _event(type: str, data: Schema) -> Schema:
    attributes = {
        "specversion": {"const": "1.0"},
        "source": _schema_of(Id),
        "type": {"const": type},
    }
    inbound = type in FACTS or type in ROW_KINDS
    # An outbound id is made of several ids, so it may be longer than one.
    attributes["id"] = _schema_of(Id if inbound else str)
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": type,
        "description": data.pop("description"),
        "type": "object",
        "properties": attributes | ({} if inbound else _PLACE) | {"data": data},
        "required": [*attributes, "data"],
    }


def _topics() -> dict[str, list[str]]:
    """The types on each topic. A fact with no topic of its own names one in its data."""
    topics: dict[str, list[str]] = {
        topic: [*(ROW_KINDS if topic == "metering" else ())]
        + [name for name, fact in FACTS.items() if getattr(fact, "TOPIC", topic) == topic]
        for topic in TOPICS
    }
    return topics | {
        "ledger": [*PUBLISHED],
        "allocations": [AllocationIssued.TYPE],
        "rejected": [Refusal.TYPE],
    }


def _asyncapi(events: dict[str, Schema]) -> Schema:
    topics = _topics()
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "wesm-ledger", "version": VERSION, "description": _ABOUT},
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
    """Each file's name and text."""
    data = {
        name: _schema_of(kind, False)
        for name, kind in {
            **PUBLISHED,
            AllocationIssued.TYPE: AllocationIssued,
            Refusal.TYPE: Refusal,
        }.items()
    }
    data |= {
        name: _as_accepted(_schema_of(fact)) for name, fact in FACTS.items()
    }  # `surplus.computed` goes both ways
    data |= {name: _as_accepted(_rows_schema(kind)) for name, kind in ROW_KINDS.items()}
    events = {name: _event(name, schema) for name, schema in sorted(data.items())}
    files = events | {"asyncapi": _asyncapi(events)}
    return {f"{name}.json": json.dumps(content, indent=1) + "\n" for name, content in files.items()}


def write(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for old in folder.glob("wesm.*.json"):
        old.unlink()
    for name, text in documents().items():
        (folder / name).write_text(text, "utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write(Path(sys.argv[1]))
