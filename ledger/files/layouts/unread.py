"""Refuse a column that is not read, where it seems to change what the numbers mean.

These checks go by lists of English words, so they are a safety net and not a guarantee. Strict
import needs no such list: it refuses every column that is neither read nor skipped.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.files.layouts.fields import AMOUNT_FORMS, normalize
from ledger.files.layouts.header import FIGURE_POSITION, Column, locate
from ledger.files.layouts.matching import LayoutMatch
from ledger.files.options import column_flag

_SAMPLE_ROWS = 200
_BLANK = r"|-|n/?a|none"
_ZERO = r"0(?:\.0*)?"
_PESO = r"php|₱|p|pesos?|philippine pesos?"
# A minus sign before or after the digits, or an opening parenthesis as in accounts.
_NEGATIVE_NUMBER = r"[-−–(]\D*[0-9]|[0-9]-"
_LOAD_WORDS = r"loads?|consum(?:er|ption)|demand|withdrawal"
# Some files mark each row with I for injection or W for withdrawal.
_DIRECTION_LETTERS = r"i|w"
_WITHDRAWAL_LETTER = r"w"


def has_amounts(match: LayoutMatch) -> bool:
    return any(matched.field.form in AMOUNT_FORMS for matched in match.matched)


def _affects_amounts(match: LayoutMatch) -> bool:
    """Return whether a table has amounts, or registers meters and so decides how theirs count."""
    return has_amounts(match) or match.layout.kind == "meters"


def _has_pesos(match: LayoutMatch) -> bool:
    return any(matched.field.unit in ("php", "price") for matched in match.matched)


def _affects_energy(match: LayoutMatch) -> bool:
    """Return whether a table has energy or power for intervals, or registers meters."""
    fields = [matched.field for matched in match.matched]
    has_energy = any(field.form == "figure" and field.unit != "price" for field in fields)
    return has_energy or match.layout.kind == "meters"


def _lacks_a_channel(match: LayoutMatch) -> bool:
    """Return whether meter data has a column for only one of its two channels."""
    if match.layout.kind != "meter-data":
        return False
    if "direction" in match.by_field or FIGURE_POSITION in match.positions:
        return False
    return any(field.form == "figure" for field in match.absent)


def _lacks_a_node(match: LayoutMatch) -> bool:
    """Return whether a contract declaration lacks the buyer's node or the reference node."""
    is_declaration = any(matched.column.name == "sellingmtn" for matched in match.matched)
    return is_declaration and not {"buyer", "reference"} <= match.by_field.keys()


class _Meaning(NamedTuple):
    """Something that an unread column may say, and how to recognize such a column.

    Attributes:
        name: Identifies the meaning in a diagnostic's values.
        description: Completes the sentence "it may say ...".
        applies_to: Tells whether the meaning matters for a table.
        header: A pattern for the column's normalized header.
        every_cell_pattern: A pattern that gives the column away if every cell matches.
        any_cell_pattern: A pattern that gives the column away if any cell matches.
        harmless: A pattern for cells that change nothing, such as a multiplier of 1.
    """

    name: str
    description: str
    remedy: str
    applies_to: Callable[[LayoutMatch], bool] = lambda match: True
    header: str = ""
    every_cell_pattern: str = ""
    any_cell_pattern: str = ""
    harmless: str = ""


_MEANINGS = (
    _Meaning(
        "sign",
        "which way each amount goes",
        "give each number its own sign, and remove the column",
        _affects_amounts,
        header=r".*direction|dir|sign|side|dc|drcr|crdr|buysell|inout|importexport|delrec"
        r"|(debit|credit)(or)?(debit|credit|amount|indicator)?",
        every_cell_pattern=r"dr|cr|debit|credit|buy|sell|in|out|inflow|outflow|\+|plus|minus"
        r"|positive|negative",
        harmless=_ZERO,
    ),
    _Meaning(
        "direction",
        "which way the energy goes",
        "give each number its own sign, and remove the column",
        _affects_energy,
        header=r"channel(id|no|name)?|register|quadrant"
        r"|[km]wh(del|rec|import|export).*|(del|rec|import|export).*[km]wh",
        every_cell_pattern=r"(?:kwh[ _]?)?(?:del(?:ivered)?|rec(?:eived)?)|(?:im|ex)p(?:ort)?"
        r"|injection|withdrawal",
        harmless=_ZERO,
    ),
    _Meaning(
        "channel",
        "the energy of another channel",
        "Read it with --column 'HEADER=received_kwh' or --column 'HEADER=delivered_kwh'.",
        _lacks_a_channel,
        header=r"(?!.*(total|net|sum|cumul)).*([km]wh|^wh).*"
        r"|del|rec|rcv|recv|(im|ex)port(ed)?|generation",
        harmless=_ZERO,
    ),
    _Meaning(
        "node",
        "the buyer's node or the reference node",
        "Read it with --column 'HEADER=buyer' or --column 'HEADER=reference'.",
        _lacks_a_node,
        header=r".*(mtn|node).*",
    ),
    _Meaning(
        "currency",
        "the currency",
        "give every amount in pesos",
        _has_pesos,
        header=r".*currency(code)?|ccy|curr?",
        every_cell_pattern=rf"{_PESO}|usd|us\$|\$|eur|€|jpy|sgd|gbp|cny|aud|hkd",
        harmless=_PESO,
    ),
    _Meaning(
        "multiplier",
        "what to multiply the numbers by",
        "multiply the numbers, or register each meter's `multiplier`; then remove the column",
        _affects_amounts,
        header=r".*multipl.*|mult|mf|(mult|k|scale|scaling|meter|billing|conversion)?factor"
        r"|scale|scaling|scalar|(ct|pt|vt|ctpt|transformer)?ratio|ctpt|(meter|pulse)?constant"
        r"|pulse(weight|value)|(exchange|fx|forex)rate|fx",
        every_cell_pattern=r"[x×] ?[0-9][0-9,.]*",
        harmless=r"[x×]? ?1(?:\.0{1,2}|\.0{4,})?",
    ),
    _Meaning(
        "reversal",
        "that a row is reversed",
        "remove such rows, or give a refund as a negative payment",
        _affects_amounts,
        header=r"(is)?(revers|void|cancel|deleted|refund|bounced).*",
        any_cell_pattern=r"revers(?:al|ed?)|void(?:ed)?|cancell?(?:ed|ation)|refund(?:ed)?|bounced"
        r"|dishonou?red|deleted",
        harmless=rf"no|n|false|f|{_ZERO}",
    ),
    _Meaning(
        "cumulative",
        "that the figures are running totals",
        "give each interval's own energy",
        _affects_energy,
        any_cell_pattern="cumulative",
    ),
    _Meaning(
        "row_length",
        "how long each row is",
        "give five-minute rows, or in readings and contracts, call the column `minutes`",
        _affects_energy,
        header=r"(interval)?(minutes|mins|duration|length|resolution|granularity)"
        r"(mins?|minutes|hours)?",
        every_cell_pattern=r"hourly|(?:half|quarter)[ -]?hourly|daily|[0-9]{1,2} ?min(?:ute)?s?"
        r"|pt[0-9]{1,2}[mh]",
        harmless=r"5|5 ?min(?:ute)?s?|pt5m",
    ),
    _Meaning(
        "time_zone",
        "the time zone",
        "write an offset with each time, and remove the column",
        header=r"timezone|tz|utcoffset",
        harmless=r"asia/manila|manila|pht|(?:utc|gmt)? ?\+0?8(?::?00)?",
    ),
)
_UNIT_MEANING = _Meaning(
    "unit",
    "the unit",
    "name the unit in the figures' header, as in `Energy (kWh)`, and remove the column",
    header=r"units?|uom|unitofmeasure(ment)?",
    every_cell_pattern=r"[kmg]?wh?|[km]varh?|(?:php|₱|usd) ?(?:/|per) ?[km]wh"
    r"|thousands?|millions?|centavos",
)


def check_unknown_columns(match: LayoutMatch, cells: pl.DataFrame) -> None:
    """Refuse an unknown column that seems to change the numbers, naming its first such row.

    `cells` has `line` and the text of each column, named by its position.

    Each `meaning` is a pattern for cells that would change how a figure is read, such as a unit or
    a direction. A unit is harmless if the figures are already read in it.
    """
    unit_meaning = _UNIT_MEANING._replace(harmless=_pattern_of_units_as_read(match))
    meanings = [meaning for meaning in (*_MEANINGS, unit_meaning) if meaning.applies_to(match)]
    for column in match.unknown:
        texts = cells[str(column.position)]
        if texts.null_count() == len(texts):
            continue
        for meaning in meanings:
            row = _find_row_with_meaning(meaning, column, texts)
            if row is not None:
                flag = column_flag(column.header)
                problem = Diagnostic(
                    "significant_column",
                    f"the column is not read, but {texts[row]!r:.60} may say {meaning.description}",
                    hint=f"{meaning.remedy}; if the column changes nothing, pass {flag}",
                    values={"meaning": meaning.name, "cell": texts[row], "flags": [flag]},
                )
                raise LedgerError(locate(problem, cells["line"][row], column.header))


def check_no_unsigned_loads(match: LayoutMatch, cells: pl.DataFrame) -> None:
    """Refuse a table of readings if an unread column marks loads, but no reading is negative.

    A load's reading must be negative, or its energy would be settled as generation.
    `cells` has `line` and the text of each column, named by its position.
    """
    if match.layout.kind != "readings" or "direction" in match.by_field:
        return
    energy = cells[str(match.by_field["mwh"].column.position)]
    if energy.str.contains(_NEGATIVE_NUMBER).any():
        return
    for column in match.unknown:
        texts = cells[str(column.position)]
        is_letter_code = _matches(texts, _DIRECTION_LETTERS).all()
        load_words = _WITHDRAWAL_LETTER if is_letter_code else _LOAD_WORDS
        is_nonzero = energy.str.contains("[1-9]")
        rows = (_matches(texts, load_words) & is_nonzero).arg_true()
        if len(rows):
            flag = column_flag(column.header)
            problem = Diagnostic(
                "unsigned_loads",
                f"{texts[rows[0]]!r:.60} suggests a load, but no reading is negative",
                hint="if loads are written as positive, name them with --loads;"
                f" if they did inject, pass {flag}",
                values={"flags": [flag]},
            )
            raise LedgerError(locate(problem, cells["line"][rows[0]], column.header))


def _find_row_with_meaning(meaning: _Meaning, column: Column, texts: pl.Series) -> int | None:
    """Return the index of the first cell of an unread column that may change its row's figures.

    `meaning` has the patterns for one such kind of column, such as a multiplier. A blank cell does
    not count, nor one that changes nothing, such as a multiplier of 1.
    """
    has_telltale_header = meaning.header and re.fullmatch(meaning.header, normalize(column.header))
    if has_telltale_header or _all_match(texts, meaning.every_cell_pattern):
        suspect = texts.is_not_null()
    elif meaning.any_cell_pattern:
        suspect = _matches(texts, meaning.any_cell_pattern)
    else:
        return None
    rows = (suspect & ~_matches(texts, f"{meaning.harmless}|{_BLANK}")).arg_true()
    return int(rows[0]) if len(rows) else None


def _all_match(texts: pl.Series, pattern: str) -> bool:
    """Return whether every cell is blank or matches. An empty pattern never matches."""
    if not pattern:
        return False
    pattern = f"{pattern}|{_BLANK}"
    return _matches(texts.head(_SAMPLE_ROWS), pattern).all() and _matches(texts, pattern).all()


def _matches(texts: pl.Series, pattern: str) -> pl.Series:
    """Return which cells match as a whole, ignoring case and surrounding spaces."""
    return texts.str.contains(rf"(?i)^\s*(?:{pattern})\s*$")


def _pattern_of_units_as_read(match: LayoutMatch) -> str:
    """Return a pattern for the units in which the numbers are read, with any spaces or slashes."""
    units = {unit for matched in match.matched for unit in matched.units_as_read}
    return "|".join("[ /]*".join(unit) for unit in sorted(units))
