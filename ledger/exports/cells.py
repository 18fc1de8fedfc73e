"""Writes a workbook's cells so that no amount loses a digit and no text is run as a formula."""

from datetime import date
from typing import Any

from ledger.rules.money import Fixed

_EXCEL_DIGITS = 15


def write_cell(sheet: Any, row: int, column: int, value: object, style: Any) -> None:
    if isinstance(value, Fixed) and abs(value.units) < 10**_EXCEL_DIGITS:  # more would be rounded
        sheet.write_number(row, column, value.decimal, style)
    elif isinstance(value, date):
        sheet.write_datetime(row, column, value, style)
    elif value is None:
        sheet.write_blank(row, column, None, style)
    elif str(value).startswith("<r>"):  # XlsxWriter would take this for its own XML
        sheet.write_rich_string(row, column, "<", style, str(value)[1:], style)
    else:
        sheet.write_string(row, column, str(value), style)
