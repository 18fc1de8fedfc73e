"""The page of dated settings, from their defaults and the message that changes them."""

from collections.abc import Iterator
from dataclasses import fields
from decimal import Decimal

from ledger.messages.facts import SettingsChanged
from ledger.rules.money import Quantity
from ledger.rules.settings import INHERITED_SETTINGS, Settings
from tools.reference.descriptions import TEXTS, MissingDescription, describe_field
from tools.reference.markdown import (
    format_code,
    format_link,
    format_list,
    format_paragraphs,
    format_table,
)
from tools.reference.messages import get_data_schema, get_usual_form, name_type


def render_blocks() -> Iterator[str]:
    """Yield the settings that a revision keeps, the contents list, and then each setting."""
    groups = TEXTS["setting_groups"]
    grouped_names = {name for group in groups for name in group["names"]}
    if ungrouped := [field.name for field in fields(Settings) if field.name not in grouped_names]:
        raise MissingDescription(f"add {ungrouped} to a group in tools/reference/texts.toml")
    # This continues the introduction's last paragraph, which is about revisions.
    yield format_paragraphs(
        f"You need not repeat {format_list(map(format_code, INHERITED_SETTINGS), 'or')}. If a"
        " revision omits one of these settings, the setting keeps its value from the earlier"
        " revisions. So correcting a tax rate cannot turn off review by accident."
    )
    contents = [
        (format_link(group["title"]), ", ".join(map(_link_to_setting, group["names"])))
        for group in groups
    ]
    yield "## Contents"
    yield format_table(("Section", "Settings"), contents)
    for group in groups:
        yield f"## {group['title']}"
        yield format_paragraphs(group["description"])
        for name in group["names"]:
            yield f"### {format_code(name)}"
            yield format_paragraphs(describe_field(SettingsChanged.__name__, name))
            yield f"Default: {_format_default(name)}. Values: {_describe_values(name)}."


def _link_to_setting(name: str) -> str:
    return format_link(format_code(name))


def _format_default(name: str) -> str:
    """Return a setting's default, without a decimal number's trailing zeros."""
    default = getattr(Settings(), name)
    if isinstance(default, Quantity):
        return format_code(f"{Decimal(str(default)).normalize():f}")
    return format_code(default)


def _describe_values(name: str) -> str:
    """Return the values that `SettingsChanged` allows. A decimal's range follows from its name."""
    schema = get_usual_form(get_data_schema(SettingsChanged.TYPE)["properties"][name])
    type_name = name_type(schema)
    if type_name == "boolean":
        return "`true` or `false`"
    if type_name == "integer":
        return f"a whole number from {schema['minimum']} to {schema['maximum']}"
    if type_name != "decimal":
        return type_name
    if "percent" in name:
        return "0 to 100"
    return "more than 1" if "factor" in name else "0 or more"
