"""Assembles each page from its written introduction and its generated sections."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from tools.reference import commands, messages, settings, tables

OUTPUT_FOLDER = Path(__file__).parents[2] / "docs" / "reference"
_INTRODUCTIONS = Path(__file__).parent / "introductions"
_NOTICE = """\
<!--
Do not edit this page. `make generate` writes it, from
tools/reference/introductions/{name} and from
{source}.
-->
"""


class GeneratedPage(NamedTuple):
    """How one page is generated.

    Attributes:
        source: Where its descriptions are edited.
        render_blocks: Yields its headings, paragraphs and tables in Markdown.
    """

    source: str
    render_blocks: Callable[[], Iterable[str]]


PAGES = {
    "commands.md": GeneratedPage(
        "the help texts in ledger/cli and consumers/cli.py", commands.render_blocks
    ),
    "messages.md": GeneratedPage(
        "the docstrings and descriptions.toml in ledger/messages, and tools/reference/texts.toml",
        messages.render_blocks,
    ),
    "settings.md": GeneratedPage(
        "ledger/rules/settings.py, ledger/messages/descriptions.toml, tools/reference/texts.toml",
        settings.render_blocks,
    ),
    "tables.md": GeneratedPage(
        "ledger/files/layouts, ledger/messages/descriptions.toml and tools/reference/texts.toml",
        tables.render_blocks,
    ),
}


def render_page(name: str) -> str:
    """Return the text of a page. Raise MissingDescription if anything on it has no description."""
    page = PAGES[name]
    notice = _NOTICE.format(name=name, source=page.source)
    introduction = (_INTRODUCTIONS / name).read_text("utf-8")
    blocks = [notice, introduction, *page.render_blocks()]
    return "\n\n".join(block.strip() for block in blocks if block) + "\n"
