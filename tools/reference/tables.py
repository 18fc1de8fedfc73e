"""The page of importable tables, from their layouts."""

from collections.abc import Iterator

from ledger.files.layouts import templates
from ledger.files.layouts.catalog import FACT_KINDS, INTERVAL_KINDS, LAYOUTS, fields_of, key_column
from ledger.files.layouts.fields import Field, Layout
from tools.reference.descriptions import TEXTS, describe_field, describe_message, look_up_text
from tools.reference.markdown import (
    format_choices,
    format_code,
    format_code_block,
    format_link,
    format_list,
    format_paragraphs,
    format_table,
)

_COLUMN_HEADINGS = ("Column", "Type", "Required", "Description", "Other headers")
# The forms of cell that the introduction calls by another name.
_TYPE_NAMES = {
    "estimate": "yes/no",
    "figure": "decimal",
    "money": "pesos",
    "number": "decimal",
    "whole": "integer",
}


def render_blocks() -> Iterator[str]:
    """Yield the contents list, and then each kind of table."""
    sections = {
        "Tables of facts": list(FACT_KINDS),
        "Tables of intervals": list(INTERVAL_KINDS),
        "Other tables": [kind for kind in LAYOUTS if _get_message_type(kind) is None],
    }
    contents = [
        (format_link(title), ", ".join(format_link(format_code(kind)) for kind in kinds))
        for title, kinds in sections.items()
    ]
    yield "## Contents"
    yield format_table(("Section", "Kinds of table"), contents)
    for title, kinds in sections.items():
        yield f"## {title}"
        for kind in kinds:
            yield from _render_table(LAYOUTS[kind])


def _get_message_type(kind: str) -> str | None:
    """Return the type of message from which a kind of table takes its columns, if there is one."""
    if kind in FACT_KINDS:
        return FACT_KINDS[kind].TYPE
    return INTERVAL_KINDS[kind].type if kind in INTERVAL_KINDS else None


def _render_table(layout: Layout) -> Iterator[str]:
    """Yield the heading, the description, the columns and the example of a kind of table."""
    yield f"### {format_code(layout.kind)}"
    if message_type := _get_message_type(layout.kind):
        summary = describe_message(message_type).partition("\n\n")[0]
        link = format_link(format_code(message_type), page="messages.md")
        yield format_paragraphs(f"{summary} The table is imported as {link}.")
    else:
        yield format_paragraphs(look_up_text("tables", layout.kind))
    if layout.kind == "settings":
        yield "Give the column `from_period`, and a column for any of the [settings](settings.md)."
        return
    # The introduction describes `revision` once, for every kind.
    columns = [field for field in layout.fields if field.name != "revision"]
    yield format_table(_COLUMN_HEADINGS, [_describe_column(layout, field) for field in columns])
    if layout.one_of:
        alternatives = format_list(map(format_code, layout.one_of))
        yield format_paragraphs(f"The table needs at least one of the columns {alternatives}.")
    for key, values in _list_map_columns(layout.kind).items():
        yield format_paragraphs(
            f"Give a row for each {format_code(key)}, with its"
            f" {format_list(map(format_code, values))}."
        )
    yield format_code_block("csv", templates.as_csv(layout))


def _list_map_columns(kind: str) -> dict[str, list[str]]:
    """Return the columns that hold the values of a fact's maps, by the column of their keys."""
    columns: dict[str, list[str]] = {}
    if kind in FACT_KINDS:
        for field in fields_of(FACT_KINDS[kind]):
            if field.is_mapping:
                columns.setdefault(key_column(kind, field.name), []).append(field.name)
    return columns


def _describe_column(layout: Layout, field: Field) -> tuple[str, ...]:
    """Return the cells of a column's row."""
    type_name = _TYPE_NAMES.get(field.form, field.form)
    if field.choices:
        type_name = format_choices(field.choices)
    return (
        format_code(field.name),
        f"list of {type_name}" if field.many else type_name,
        "yes" if field.required else "",
        _find_description(layout.kind, field.name),
        ", ".join(map(format_code, field.aliases)),
    )


def _find_description(kind: str, column: str) -> str:
    """Return a column's own description, or else that of its message's field."""
    own_description: str | None = TEXTS["columns"].get(kind, {}).get(column)
    if own_description:
        return own_description
    if kind in FACT_KINDS:
        return describe_field(FACT_KINDS[kind].__name__, column)
    return describe_field(kind.replace("-", "_"), column)
