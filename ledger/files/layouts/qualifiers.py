"""Read the unit and the time zone that a header names.

Text in brackets is assumed to matter. If it is not a unit, a zone or a remark that is known to be
harmless, it is reported as unexplained, so that the user can be asked what it means.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from ledger.files.layouts.fields import normalize
from ledger.files.times import MANILA_OFFSET_MINUTES

_MAX_OFFSET_HOURS = 14


def _word(pattern: str) -> str:
    """Return a pattern that matches only where no letter stands before or after the match."""
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


# Each of these rewrites lower-case text, so that a unit has one spelling.
_UNIT_SPELLINGS = (
    (r"kilo[ -]?watts?", "kw"),
    (r"mega[ -]?watts?", "mw"),
    (r"giga[ -]?watts?", "gw"),
    (r"(?<![a-z])watts?(?=[ -]?h)", "w"),
    (r"(?:(?<=[kmg])|(?<![a-z]))w[ .·*-]?h(?:ours?|rs?)?(?![a-z])", "wh"),
    (rf"₱|{_word('pesos?')}|{_word('p')}(?= ?/ ?[km]wh)", "php"),
    (rf"%|{_word('pct|per cent')}", "percent"),
)
_UNIT = re.compile(rf"[km]wh|{_word('[km]w|percent')}|php")
_UNSUPPORTED_UNIT = re.compile(
    _word(r"[gt]?wh|gw|[kmg]?va(?:rh?|h)?|[kmg]j|joules?|(?:mm)?btu|therms?|[kmg]?cal")
    + r"|gwh|[km]varh?|[km]vah|wh ?/ ?(?:h|hr|hour|d|day)\b"
    # Other kinds of power. After a number, as in "50 MWp", they only give a plant's size.
    + r"|(?<![0-9])(?<![0-9] )"
    + _word(r"watts?|[km]w(?:e|p|s|ac|dc|th)")
    + "|"
    + _word(r"eur|jpy|sgd|gbp|cny|aud|hkd|nzd|cad|myr|thb|idr|inr|krw|vnd|chf")
    + "|"
    + _word(r"cents?|centavos?|ctvs?|bps?|[kmb]n? ?php")
    + r"|usd(?![a-z])|dollar|[$€£¥¢]|(?<![a-z])c ?/ ?kwh"
    # A scale, as in "kWh x1000" or "PHP '000".
    + "|"
    + _word(r"hundreds?|thousands?|millions?|billions?|[mb]n")
    + r"|(?<![a-z])[x×*/] ?10+(?![0-9])(?! ?min)|(?<![0-9])1?0,?00s?(?![0-9])|10\^|php ?[kmb]n?\b"
)
# In brackets, any word that is not about pesos may be the currency of a price, as in "sen/kWh".
_FOREIGN_PRICE = re.compile(r"(?<![a-z])(?!php|price|rate|cost)[a-z]+ ?/ ?[km]wh")
_OFFSET = re.compile(
    r"(?:(?<![a-z])(?:utc|gmt|zulu)|(?<!m)(?:utc|gmt)(?![a-z])|u\.t\.c\.?"
    r"|\(z\)|[ _]z$|(?<=[(\[])(?=[+-]\d)|(?<=[a-z][ _])(?=[+-]\d\d:?[0-5]\d$))"
    r"(?: ?(?P<sign>[+−–-]) ?(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?(?![\d.]))?"
)
_MANILA = re.compile(_word(r"(?:asia/)?manila|pht|phst|ph|philippines?"))
# PST is left out of Manila's names because it is also Pacific Standard Time.
_UNSUPPORTED_ZONE = re.compile(
    _word(r"(?:[ecmp]|a[ecw]|nz)[sd]t|[ijkb]st|[cew]es?t|sgt|hkt|myt|ict|wib|eastern|pacific")
    + r"|(?:asia|europe|america|australia|africa|etc|us)/\w+"
    # An offset with no sign, with a fraction, or of over 14 hours.
    + r"|(?:utc|gmt) ?(?:\d+|[+−–-] ?(?:\d+\.\d+|1[5-9]|[2-9]\d))"
)
_REMARK = re.compile(r"[(\[{]([^)\]}]*)[)\]}]|(?<=[ _])in[ _]([^ _]+)$")
_HARMLESS_REMARK = re.compile(
    r"(?:net|gross|actual|final|total|metered|adjusted|average|avg|main|delivered|received|del|rec"
    r"|import|export|end|ending|start|interval|local|time|date|iso|8601|24h|am|pm|\d+min(?:ute)?s?"
    r"|yy|mmm?|dd|hh|ss)*"
)


class Qualifiers(NamedTuple):
    """What a header says about its column, apart from naming it.

    Attributes:
        unit: A unit that the ledger can convert, normalized as in `UNITS`.
        unsupported_unit: A unit or scale that the ledger cannot convert, or several units.
        offset_minutes: The time zone, as an offset from UTC.
        unsupported_zone: A time zone whose offset the ledger does not know.
        unexplained: Text in brackets that may be a unit or a zone, and is not a known remark.
    """

    unit: str | None = None
    unsupported_unit: str | None = None
    offset_minutes: int | None = None
    unsupported_zone: str | None = None
    unexplained: str | None = None


@lru_cache(2**12)
def read_qualifiers(header: str) -> Qualifiers:
    """Return the unit and the time zone that a header names."""
    text = _normalize_spelling(header)
    remarks = _find_remarks(text)
    units = _find_header_units(text, remarks)
    foreign_price = _first_match(_FOREIGN_PRICE, " ".join(remarks))
    unsupported_unit = _first_match(_UNSUPPORTED_UNIT, text) or foreign_price
    if len(units) > 1:
        unsupported_unit = " and ".join(units)
    unknown_remarks = (remark for remark in remarks if not _is_known_remark(remark))
    return Qualifiers(
        unit=units[0] if units else None,
        unsupported_unit=unsupported_unit,
        offset_minutes=_find_offset_minutes(text),
        unsupported_zone=_first_match(_UNSUPPORTED_ZONE, text),
        unexplained=next(unknown_remarks, None),
    )


def _normalize_spelling(header: str) -> str:
    """Return a header in lower case, with single spaces and with one spelling for each unit."""
    # A zone may be joined to the words around it, as in `EndUTCTime`.
    spaced = re.sub("UTC|GMT", r" \g<0>", header) if not header.isupper() else header
    text = " ".join(spaced.casefold().split())
    for pattern, spelling in _UNIT_SPELLINGS:
        text = re.sub(pattern, spelling, text)
    return text


def _find_remarks(text: str) -> list[str]:
    """Return each text in brackets, and a last word that follows "in", as in `energy in kwh`."""
    return [bracketed or after_in for bracketed, after_in in _REMARK.findall(text)]


def _find_header_units(text: str, remarks: list[str]) -> list[str]:
    """Return a header's supported units. Those in its remarks take precedence over the rest."""
    units = _find_units(" ".join(remarks)) or _find_units(text) or _find_joined_unit(text)
    if units == ["php"]:
        # In "Cost per kWh (PHP)" the brackets hold only half of the unit.
        return _find_units(text)
    return units


def _first_match(pattern: re.Pattern[str], text: str) -> str | None:
    match = pattern.search(text)
    return match[0] if match else None


def _find_units(text: str) -> list[str]:
    """Return the distinct supported units in the text. Pesos with an energy unit are a price."""
    units = list(dict.fromkeys(_UNIT.findall(text)))
    energy_units = [unit for unit in units if unit.endswith("wh")]
    if "php" in units and energy_units:
        return [f"php{unit}" for unit in energy_units]
    return units


def _find_joined_unit(text: str) -> list[str]:
    """Return a unit that begins or ends a header with no space, as in `GrossMW` or `KWDEL`."""
    match = re.search(r"[km]wh?$|^[km]w(?=del|rec)", normalize(text))
    return [match[0]] if match else []


def _find_offset_minutes(text: str) -> int | None:
    """Return the offset from UTC of the time zone that lower-case text names, if it names one."""
    match = _OFFSET.search(text)
    if match is None:
        return MANILA_OFFSET_MINUTES if _MANILA.search(text) else None
    hours = int(match["hours"] or 0)
    if hours > _MAX_OFFSET_HOURS:
        return None
    minutes = hours * 60 + int(match["minutes"] or 0)
    return minutes if match["sign"] == "+" else -minutes


def _is_known_remark(remark: str) -> bool:
    """Return whether text from a header's brackets is a unit, a time zone or known as harmless."""
    names_zone = _find_offset_minutes(f"({remark})") is not None
    return bool(_UNIT.search(remark) or names_zone or _HARMLESS_REMARK.fullmatch(normalize(remark)))
