"""Reads an open file, whatever its format, as sheets or as lines of messages."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ledger.diagnostics import Diagnostic, Notify
from ledger.errors import LedgerError
from ledger.files.formats.csv_sheets import read_csv_sheet
from ledger.files.formats.parquet import read_parquet_sheet
from ledger.files.formats.sheets import Sheet
from ledger.files.formats.sources import Source
from ledger.files.formats.text import LineBlock, read_line_blocks
from ledger.files.formats.workbooks.worksheets import read_workbook_sheets

EMPTY_FILE = Diagnostic(
    "empty_file",
    "the file is empty",
    hint="check that it is the right file, and that it was saved",
)

_JSON_OBJECT_START = re.compile(rb'\s*\{\s*"')
_MARKUP_START = re.compile(rb"\s*(?:<|MIME-Version:)", re.IGNORECASE)
_MARKUP_SAMPLE_BYTES = 4096
_SAVE_AS_HINT = "open the file in Excel or LibreOffice, and use Save As to make an .xlsx file"
# Many systems export these formats under the extension .xls. Each has a code, a description and
# a pattern that its first lines match. The first that matches applies.
_MARKUP_FORMATS = (
    ("xml_spreadsheet", "an XML Spreadsheet 2003 document", rb"<(?:\w+:)?Workbook\b"),
    ("flat_ods", "a flat OpenDocument file", rb"<office:document\b"),
    ("html", "an HTML page", rb"<(?:!doctype html|html|head|meta|body|style|div|table)\b"),
    ("html", "a web archive (MHTML)", rb"^\s*MIME-Version:"),
    ("xml", "an XML document", rb"^\s*<\?xml"),
)


class MessageLines(NamedTuple):
    """The content of a file that holds a JSON message on each line."""

    blocks: Iterator[LineBlock]


def read_content(
    source: Source, *, encoding: str | None, sheet_name: str | None, notify: Notify
) -> list[Sheet] | MessageLines:
    """Return a file's sheets, or its lines if they are messages.

    Rows are read as they are needed, so the source must stay open while the result is in use.
    """
    if source.format == "workbook":
        return read_workbook_sheets(source, sheet_name, notify)
    if source.format == "parquet":
        return [read_parquet_sheet(source, notify)]
    blocks = read_line_blocks(source.stream, source.size, encoding, notify)
    first = next((block for block in blocks if not block.data.isspace()), None)
    if first is None:
        raise LedgerError(EMPTY_FILE)
    if source.has_message_suffix or _JSON_OBJECT_START.match(first.data):
        return MessageLines(chain([first], blocks))
    _refuse_markup(first.data[:_MARKUP_SAMPLE_BYTES])
    return [read_csv_sheet(source.name, first, blocks)]


def _refuse_markup(head: bytes) -> None:
    """Raise LedgerError, naming the format, if a text file starts like HTML or XML."""
    if not _MARKUP_START.match(head):
        return
    for format_code, description, pattern in _MARKUP_FORMATS:
        if re.search(pattern, head, re.IGNORECASE):
            problem = Diagnostic(
                "unsupported_format",
                f"the file is {description}, which is not supported",
                "The format was recognised from the content, so renaming the file does not help.",
                _SAVE_AS_HINT,
                {"format": format_code},
            )
            raise LedgerError(problem)
