"""The generated pages of the manual are current, and the reference leaves nothing out."""

import inspect
import re
from typing import Annotated

import pytest
import typer

import ledger
from ledger.messages import schemas
from tools.reference import commands
from tools.reference.descriptions import TEXTS, MissingDescription, load_schemas
from tools.reference.pages import OUTPUT_FOLDER, PAGES, render_page


def read_page(name):
    return (OUTPUT_FOLDER / name).read_text("utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_a_generated_page_is_current_and_describes_everything_on_it(name):
    is_current = read_page(name) == render_page(name)
    assert is_current, f"docs/reference/{name} is out of date: run `make generate`"


def list_fields(schema):
    """Yield the name of each field of a schema, at any depth."""
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
    if isinstance(schema, dict | list):
        for part in schema.values() if isinstance(schema, dict) else schema:
            yield from list_fields(part)


def test_every_field_of_every_schema_is_in_the_section_of_its_type():
    sections = dict(
        re.findall(r"^#{2,3} `?(.*?)`?\n((?:(?!#).*\n)*)", read_page("messages.md"), re.M)
    )
    for message_type, schema in load_schemas().items():
        if message_type == "asyncapi":
            continue
        text = sections[message_type]
        if "(#statement-lines)" in text:
            text = sections["Statement lines"]
        elif "(settings.md)" in text:
            text = read_page("settings.md")
        listed = {*re.findall(r"[`.](\w+)(?=`)", text), "revision"}
        assert set(list_fields(schema["properties"]["data"])) <= listed, message_type


def without_description():
    pass


def with_undescribed_option(size: Annotated[int, typer.Option()] = 0):
    """Do nothing."""


@pytest.mark.parametrize(
    ("function", "subject"), [(without_description, "tool"), (with_undescribed_option, "--size")]
)
def test_a_command_or_an_option_needs_a_description(function, subject):
    app = typer.Typer(add_completion=False)
    app.command(epilog="Example: tool")(function)
    entry = commands.CommandEntry("tool", "Tools", typer.main.get_command(app))
    with pytest.raises(MissingDescription, match=f"{subject}.*make generate"):
        list(commands.render_command(entry, common_rows=[]))


@pytest.mark.parametrize(
    ("page", "owner", "name"),
    [
        ("messages.md", "Pair", "vat"),
        ("settings.md", "SettingsChanged", "deficit"),
        ("tables.md", "readings", "mwh"),
    ],
)
def test_a_field_a_setting_or_a_column_needs_a_description(monkeypatch, page, owner, name):
    load_schemas()  # Cache the complete schemas, so that other tests do not see the change.
    monkeypatch.delitem(schemas.load_descriptions()[owner], name)
    with pytest.raises(MissingDescription, match=f"{owner}.{name}"):
        render_page(page)


def test_a_type_of_message_needs_a_description(monkeypatch):
    monkeypatch.setitem(load_schemas()["wesm.pool.opened"], "description", "")
    with pytest.raises(MissingDescription, match=r"wesm\.pool\.opened"):
        render_page("messages.md")


def test_a_setting_needs_a_group(monkeypatch):
    monkeypatch.setitem(TEXTS, "setting_groups", TEXTS["setting_groups"][1:])
    with pytest.raises(MissingDescription, match="interval_minutes"):
        render_page("settings.md")


def test_the_page_on_python_names_the_whole_api():
    page = read_page("python.md")
    assert [name for name in ledger.__all__ if f"`{name}`" not in page] == []
    for name, method in inspect.getmembers(ledger.Ledger, inspect.isfunction):
        if not name.startswith("_"):
            signature = re.search(rf"`{name}\((.*?)\)`", page)
            assert signature, f"python.md lacks {name}"
            parameters = [name for name in inspect.signature(method).parameters if name != "self"]
            assert re.findall(r"\w+", signature[1]) == parameters, name
