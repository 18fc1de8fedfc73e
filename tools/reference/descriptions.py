"""Looks up descriptions, and refuses to generate a page on which one is missing."""

import json
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from ledger.messages import schemas

# The texts that only the manual needs.
TEXTS: dict[str, Any] = tomllib.loads((Path(__file__).parent / "texts.toml").read_text("utf-8"))


class MissingDescription(Exception):
    """Something that the manual lists has no description."""


def require_description(text: str | None, subject: str) -> str:
    """Return a description. If it is blank, raise MissingDescription, naming its subject."""
    if not text or text.isspace():
        raise MissingDescription(f"describe {subject}, and then run `make generate`")
    return text


def describe_field(owner: str, name: str) -> str:
    """Return the description of a message's field. `owner` names its struct or its kind of row."""
    tables = schemas.load_descriptions()
    text = tables.get(owner, {}).get(name) or tables["common"].get(name)
    return require_description(text, f"{owner}.{name} in ledger/messages/descriptions.toml")


def look_up_text(table: str, name: str) -> str:
    """Return an entry of one of the tables in texts.toml."""
    text = TEXTS[table].get(name)
    return require_description(text, f"{name} under [{table}] in tools/reference/texts.toml")


@cache
def load_schemas() -> dict[str, schemas.Schema]:
    """Return each message's JSON Schema by its type, and the AsyncAPI document as `asyncapi`."""
    documents = schemas.documents()
    return {name.removesuffix(".json"): json.loads(text) for name, text in documents.items()}


def describe_message(message_type: str) -> str:
    """Return what a type of message is for. The text is the docstring of its struct."""
    return require_description(load_schemas()[message_type]["description"], message_type)
