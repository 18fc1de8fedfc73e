"""The page of message types, from their JSON Schemas."""

from collections.abc import Iterator
from typing import NamedTuple

from ledger.messages.codec import TOPICS
from ledger.messages.facts import FACTS, MessageRetracted, SettingsChanged
from ledger.messages.outbound import PUBLISHED, LineEvent, LinePosted, kinds_published_as
from ledger.messages.rows import ROW_KINDS
from ledger.messages.schemas import Schema
from ledger.messages.statement import LINE_KINDS
from ledger.rules.money import Money
from tools.reference.descriptions import (
    describe_field,
    describe_message,
    load_schemas,
    look_up_text,
)
from tools.reference.markdown import (
    format_choices,
    format_code,
    format_link,
    format_list,
    format_paragraphs,
    format_table,
)

_RETRACTIONS = "Retractions"
_STATEMENT_LINES = "Statement lines"
_LINE_KINDS = "Kinds of line"
_FIELD_HEADINGS = ("Field", "Type", "Required", "Description")
_STRING_FORMATS = {"date": "date", "date-time": "time"}


class FieldRow(NamedTuple):
    """The cells of a field's row, in Markdown."""

    path: str
    type: str
    required: str
    description: str


class TopicSection(NamedTuple):
    """A section of the page, with the types of message that it lists."""

    title: str
    description: str
    message_types: list[str]


def render_blocks() -> Iterator[str]:
    """Yield the contents list, each topic with its types of message, and the statement lines."""
    sections = _list_sections()
    contents = [
        (format_link(section.title), ", ".join(map(_link_to_type, section.message_types)))
        for section in sections
    ]
    contents.append((format_link(_STATEMENT_LINES), format_link(_LINE_KINDS)))
    yield "## Contents"
    yield format_table(("Section", "Subsections"), contents)
    described = set()
    for section in sections:
        yield f"## {section.title}"
        yield format_paragraphs(section.description)
        for message_type in section.message_types:
            if message_type not in described:
                described.add(message_type)
                yield from _render_message(message_type)
    yield from _render_statement_lines()


def _list_sections() -> list[TopicSection]:
    """Return the inbound topics, the retractions that they all accept, and the outbound topics."""
    sections = []
    for topic, channel in load_schemas()["asyncapi"]["channels"].items():
        direction = "Inbound" if topic in TOPICS else "Outbound"
        title = f"{direction}: {format_code(channel['address'])}"
        message_types = sorted(channel["messages"].keys() - {MessageRetracted.TYPE})
        sections.append(TopicSection(title, look_up_text("topics", topic), message_types))
    sections.insert(len(TOPICS), TopicSection(_RETRACTIONS, "", [MessageRetracted.TYPE]))
    return sections


def _link_to_type(message_type: str) -> str:
    return format_link(message_type, label=format_code(message_type))


def _render_message(message_type: str) -> Iterator[str]:
    """Yield the heading, the description, the key and the fields of a type of message."""
    yield f"### {format_code(message_type)}"
    yield format_paragraphs(describe_message(message_type))
    if key := _list_key_fields(message_type):
        yield f"Key: {format_list(map(format_code, key))}."
    published = PUBLISHED.get(message_type)
    if published and issubclass(published, LineEvent):
        fields = format_link(_STATEMENT_LINES, label="statement line")
        kinds = format_choices(kinds_published_as(published))
        yield format_paragraphs(f"The fields are those of a {fields}. `kind` is {kinds}.")
    elif message_type == SettingsChanged.TYPE:
        yield "Give `from_period`, which is required, and any of the [settings](settings.md)."
    else:
        yield format_table(_FIELD_HEADINGS, _list_fields(get_data_schema(message_type)))


def _render_statement_lines() -> Iterator[str]:
    """Yield the fields that all line events share, and the meaning of each kind of line."""
    yield f"## {_STATEMENT_LINES}"
    yield "Each line of a final statement is one event on `wesm.ledger`, with these fields:"
    # This one event's schema allows only some of the kinds, so they are not listed as its type.
    rows = [
        row._replace(type="id") if row.path == format_code("kind") else row
        for row in _list_fields(get_data_schema(LinePosted.TYPE))
    ]
    yield format_table(_FIELD_HEADINGS, rows)
    yield f"### {_LINE_KINDS}"
    kinds = [(format_code(kind), look_up_text("line_kinds", kind)) for kind in LINE_KINDS]
    yield format_table(("Kind", "Meaning"), kinds)


def get_data_schema(message_type: str) -> Schema:
    schema: Schema = load_schemas()[message_type]["properties"]["data"]
    return schema


def _list_key_fields(message_type: str) -> list[str]:
    """Return the fields that a higher revision repeats. The list is empty if none is declared."""
    if row_kind := ROW_KINDS.get(message_type):
        return [*row_kind.key, "interval_end"]
    if fact := FACTS.get(message_type):
        names = dict(zip(fact.__struct_fields__, fact.__struct_encode_fields__, strict=True))
        return [names[name] for name in fact.KEY]
    return []


def _list_fields(schema: Schema, prefix: str = "") -> Iterator[FieldRow]:
    """Yield the row of each field of an object, followed by the rows of the fields inside it."""
    for name, field in schema["properties"].items():
        if name == "revision":  # The introduction describes it once, for every type.
            continue
        value = get_usual_form(field)
        description = describe_field(schema.get("title", ""), name)
        if "enum" in value and value.get("default"):
            description += f" The default is {format_code(value['default'])}."
        required = "yes" if name in schema["required"] else ""
        path = prefix + name
        yield FieldRow(format_code(path), name_type(value), required, description)
        for suffix, inner in [
            (".", value),
            ("[].", value.get("items")),
            (".*.", value.get("additionalProperties")),
        ]:
            if inner and "properties" in inner:
                yield from _list_fields(inner, path + suffix)


def get_usual_form(field: Schema) -> Schema:
    """Return a field's schema without its alternatives: null, and a string for a whole number."""
    while "anyOf" in field:
        field = field["anyOf"][0]
    return field


def name_type(schema: Schema) -> str:
    """Return the type of a value, in the words that the page's introduction defines."""
    if "enum" in schema:
        return _name_choices(schema["enum"])
    if "items" in schema:
        return f"list of {name_type(schema['items'])}"
    if values := schema.get("additionalProperties"):
        return "map" if "anyOf" in values else f"map to {name_type(values)}"
    if schema["type"] == ["string", "number"]:
        return "pesos" if "centavos" in schema["description"] else "decimal"
    if schema["type"] == "string":
        return _name_string_type(schema)
    return str(schema["type"])


def _name_choices(values: list[object]) -> str:
    """Return the allowed values. A value that may also be sent as a string is listed once."""
    choices = list(dict.fromkeys(map(format_code, values)))
    if choices == [format_code(True), format_code(False)]:
        return "boolean"
    return format_list(choices, "or")


def _name_string_type(schema: Schema) -> str:
    """Return the type of a JSON string, which its format or its pattern shows."""
    pattern = schema.get("pattern", "")
    if "format" in schema:
        return _STRING_FORMATS[schema["format"]]
    if "contentEncoding" in schema:
        return str(schema["contentEncoding"])
    if "minLength" in schema:
        return "id"
    if pattern.startswith("^-?"):
        return "pesos" if pattern.endswith(f"{{{Money.PLACES}}}$") else "decimal"
    return "period" if pattern else "text"
