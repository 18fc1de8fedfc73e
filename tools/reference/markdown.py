"""Formats text as GitHub's Markdown."""

import re
import textwrap
from collections.abc import Iterable, Sequence

_LINE_WIDTH = 100


def format_code(value: object) -> str:
    """Return a value as inline code. A boolean is spelt as in JSON."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return f"`{text}`"


def format_list(items: Iterable[str], conjunction: str = "and") -> str:
    """Join one or more items as in a sentence: "a, b and c"."""
    *first_items, last_item = items
    if not first_items:
        return last_item
    return f"{', '.join(first_items)} {conjunction} {last_item}"


def format_choices(values: Iterable[object]) -> str:
    return format_list(map(format_code, values), "or")


def format_link(heading: str, *, label: str = "", page: str = "") -> str:
    """Return a link to a heading, which is on the same page unless `page` is given."""
    anchor = re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-")
    return f"[{label or heading}]({page}#{anchor})"


def format_paragraphs(text: str) -> str:
    """Wrap each paragraph of a text. Blank lines separate the paragraphs."""
    return "\n\n".join(
        textwrap.fill(
            " ".join(paragraph.split()), _LINE_WIDTH, break_long_words=False, break_on_hyphens=False
        )
        for paragraph in text.split("\n\n")
    )


def format_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, without any column that is empty in every row."""
    columns = [column for column in zip(headings, *rows, strict=True) if any(column[1:])]
    lines = []
    for row in zip(*columns, strict=True):
        cells = [" ".join(cell.split()).replace("|", r"\|") for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    lines.insert(1, "|" + "---|" * len(columns))
    return "\n".join(lines)


def format_code_block(language: str, text: str) -> str:
    return f"```{language}\n{text.strip()}\n```"
