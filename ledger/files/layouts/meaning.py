"""Refuses a column that is not read, where it could change what the table's numbers mean.

Each such column is told by its header or by its values. One that changes nothing, such as a currency that is
always PHP, passes.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from ledger.errors import LedgerError
from ledger.files.layouts.fields import UNITS, spelling
from ledger.files.layouts.headers import Match
from ledger.files.parsing.wide import FIGURES

_BLANK = r"|-|n/?a|none"
_NO = r"no|n|false|f|0(?:\.0*)?"
_PESO = r"php|₱|p|pesos?|philippine pesos?"
_UNIT = r"[kmg]?wh?|[km]varh?|(?:php|₱|usd) ?(?:/|per) ?[km]wh|thousands?|millions?|centavos"
_SAMPLE = 200


def _has_numbers(match: Match) -> bool:
    """A meter's registration has none of its own, but decides how the meter's are read."""
    forms = {each.field.form for each in match.found}
    return bool(forms & {"figure", "money", "number"}) or match.layout.kind == "meters"


def _has_pesos(match: Match) -> bool:
    return any(each.field.unit in ("php", "price") for each in match.found)


def _has_energy(match: Match) -> bool:
    in_rows = any(
        each.field.form == "figure" and each.field.unit != "price" for each in match.found
    )
    return in_rows or match.layout.kind == "meters"


def _lacks_a_channel(match: Match) -> bool:
    is_whole = match.of("direction") or any(each.header == FIGURES for each in match.found)
    return (
        match.layout.kind == "meter-data"
        and not is_whole
        and any(each.form == "figure" for each in match.absent)
    )


def _lacks_a_node(match: Match) -> bool:
    is_declaration = any(each.name == "sellingmtn" for each in match.found)
    return is_declaration and not (match.of("buyer") and match.of("reference"))


class _Meaning(NamedTuple):
    says: str
    remedy: str
    charges: Callable[[Match], bool]
    header: str = ""  # a pattern for its spelling
    all_values: str = ""  # a pattern that tells it when every value fits
    any_value: str = ""  # and one that tells it when any does
    harmless: str = ""


_SIGNED = "give each number its own sign and remove the column"
_MEANINGS = (
    _Meaning(
        "which way each amount goes",
        _SIGNED,
        _has_numbers,
        header=r".*direction|dir|sign|side|dc|drcr|crdr|(debit|credit)(or)?(debit|credit|amount|indicator)?"
        r"|buysell|inout|importexport|delrec",
        all_values=r"dr|cr|debit|credit|buy|sell|in|out|inflow|outflow|\+|plus|minus|positive|negative",
        harmless=r"0(?:\.0*)?",
    ),
    _Meaning(
        "which way the energy goes",
        _SIGNED,
        _has_energy,
        header=r"channel(id|no|name)?|register|quadrant"
        r"|[km]wh(del|rec|import|export).*|(del|rec|import|export).*[km]wh",
        all_values=r"(?:kwh[ _]?)?(?:del(?:ivered)?|rec(?:eived)?)|(?:im|ex)p(?:ort)?|injection|withdrawal",
        harmless=r"0(?:\.0*)?",
    ),
    _Meaning(
        "the energy of another channel",
        "give --column 'HEADER=received_kwh' or 'HEADER=delivered_kwh'",
        _lacks_a_channel,
        header=r"(?!.*(total|net|sum|cumul)).*([km]wh|^wh).*|del|rec|rcv|recv|(im|ex)port(ed)?|generation",
        harmless=r"0(?:\.0*)?",
    ),
    _Meaning(
        "the buyer's or the reference node",
        "give --column 'HEADER=buyer' or 'HEADER=reference'",
        _lacks_a_node,
        header=r".*(mtn|node).*",
    ),
    _Meaning(
        "the currency",
        "give every amount in pesos",
        _has_pesos,
        header=r".*currency(code)?|ccy|curr?",
        all_values=rf"{_PESO}|usd|us\$|\$|eur|€|jpy|sgd|gbp|cny|aud|hkd",
        harmless=_PESO,
    ),
    _Meaning(
        "what to multiply the numbers by",
        "give the numbers multiplied, and remove the column",
        _has_numbers,
        header=r".*multipl.*|mult|mf|(mult|k|scale|scaling|meter|billing|conversion)?factor|scale|scaling|scalar"
        r"|(ct|pt|vt|ctpt|transformer)?ratio|ctpt|(meter|pulse)?constant|pulse(weight|value)"
        r"|(exchange|fx|forex)rate|fx",
        all_values=r"[x×] ?[0-9][0-9,.]*",
        harmless=r"[x×]? ?1(?:\.0{1,2}|\.0{4,})?",
    ),
    _Meaning(
        "that a row is taken back",
        "remove such rows, or give money paid back as a negative payment",
        _has_numbers,
        header=r"(is)?(revers|void|cancel|deleted|refund|bounced).*",
        any_value=r"revers(?:al|ed?)|void(?:ed)?|cancell?(?:ed|ation)|refund(?:ed)?|bounced|dishonou?red|deleted",
        harmless=_NO,
    ),
    _Meaning(
        "that the figures are running totals",
        "give each interval's own energy",
        _has_energy,
        any_value="cumulative",
    ),
    _Meaning(
        "how long each row is",
        "give a row for each five minutes, or in readings and contracts, call the column `minutes`",
        _has_energy,
        header=r"(interval)?(minutes|mins|duration|length|resolution|granularity)(mins?|minutes|hours)?",
        all_values=r"hourly|(?:half|quarter)[ -]?hourly|daily|[0-9]{1,2} ?min(?:ute)?s?|pt[0-9]{1,2}[mh]",
        harmless=r"5|5 ?min(?:ute)?s?|pt5m",
    ),
    _Meaning(
        "the time zone",
        "write an offset with each time, and remove the column",
        lambda match: True,
        header=r"timezone|tz|utcoffset",
        harmless=r"asia/manila|manila|pht|(?:utc|gmt)? ?\+0?8(?::?00)?",
    ),
)
_UNITS = _Meaning(
    "the unit",
    "name the unit in the figures' header, as in `Energy (kWh)`, and remove the column",
    lambda match: True,
    header=r"units?|uom|unitofmeasure(ment)?",
    all_values=_UNIT,
)


def check_unread(match: Match, frame: pl.DataFrame) -> None:
    """Raises LedgerError, naming the first row that could be misread."""
    for position, header in match.extra.items():
        cells = frame[str(position)]
        if cells.null_count() == len(cells):
            continue
        for meaning in (*_MEANINGS, _UNITS._replace(harmless=_units_as_read(match))):
            if not meaning.charges(match) or (told := _told(meaning, header, cells)) is None:
                continue
            if len(rows := (told & ~_fits(cells, f"{meaning.harmless}|{_BLANK}")).arg_true()):
                raise LedgerError(
                    f"the column `{header:.60}` would not be read, but it may say {meaning.says}"
                    f" (row {frame['line'][rows[0]]} has {cells[rows[0]]!r:.60}); {meaning.remedy}."
                    f" If it changes nothing, give --column '{header:.60}='"
                )


def check_loads(match: Match, frame: pl.DataFrame) -> None:
    """Raises LedgerError where a column calls rows loads, and no reading is negative."""
    found = match.of("mwh")
    if match.layout.kind != "readings" or not found or match.of("direction") or not match.extra:
        return
    figures = frame[str(found.position)]
    if figures.str.contains(r"[-−–(]\D*[0-9]|[0-9]-").any():
        return
    for position, header in match.extra.items():
        cells = frame[str(position)]
        words = "w" if _fits(cells, "i|w").all() else "loads?|consum(?:er|ption)|demand|withdrawal"
        if len(rows := (_fits(cells, words) & figures.str.contains("[1-9]")).arg_true()):
            raise LedgerError(
                f"row {frame['line'][rows[0]]} has {cells[rows[0]]!r:.60} under `{header:.60}`, but no reading is"
                " negative; if its loads are written as positive, name them with --loads."
                f" If they injected, give --column '{header:.60}='"
            )


def _told(meaning: _Meaning, header: str, cells: pl.Series) -> pl.Series | None:
    """The rows in which the column has this meaning."""
    if meaning.header and re.fullmatch(meaning.header, spelling(header)):
        return cells.is_not_null()
    every = f"{meaning.all_values}|{_BLANK}"
    if meaning.all_values and _fits(cells.head(_SAMPLE), every).all() and _fits(cells, every).all():
        return cells.is_not_null()
    return _fits(cells, meaning.any_value) if meaning.any_value else None


def _fits(cells: pl.Series, pattern: str) -> pl.Series:
    return cells.str.contains(rf"(?i)^\s*(?:{pattern})\s*$")


def _units_as_read(match: Match) -> str:
    """A pattern for the units in which the table's numbers are read, with any spaces and slashes."""
    units = {
        unit
        for each in match.found
        for unit, power in UNITS.get(each.field.unit, {}).items()
        if power == each.power
    }
    return "|".join("[ /]*".join(unit) for unit in sorted(units))
