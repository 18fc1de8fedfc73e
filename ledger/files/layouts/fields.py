"""A layout is a kind of table. Its fields say what its columns hold and which headers name them."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

from ledger.messages.codec import MAX_FIGURE

# How a field's cells are parsed. A `figure` becomes whole millionths. Every other form becomes the
# text that a message would carry.
Form = Literal[
    "id",
    "text",
    "choice",
    "yes/no",
    "estimate",
    "time",
    "clock",
    "date",
    "period",
    "figure",
    "money",
    "number",
    "percent",
    "whole",
]
AMOUNT_FORMS = ("figure", "money", "number")
NUMERIC_FORMS = (*AMOUNT_FORMS, "percent", "whole")

# For each unit of a field: the units that a header may name instead, in normalized form, with the
# power of ten that converts them.
UNITS = {
    "mwh": {"mwh": 0, "kwh": -3},
    "kwh": {"kwh": 0, "mwh": 3},
    "mw": {"mw": 0, "kw": -3},
    "kw": {"kw": 0, "mw": 3},
    "price": {
        "php": 0,
        "phpmwh": 0,
        "phppermwh": 0,
        "mwh": 0,
        "phpkwh": 3,
        "phpperkwh": 3,
        "kwh": 3,
    },
    "php": {"php": 0, "pesos": 0},
    "percent": {"percent": 0},
}
ENERGY_UNITS = ("mwh", "kwh")
POWER_UNITS = ("mw", "kw")


@lru_cache(2**12)
def normalize(text: str) -> str:
    """Return a header or a choice in lower case, without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold().replace("₱", "php").replace("%", "percent"))


@dataclass(frozen=True, eq=False)
class Field:
    """One column of a layout.

    Attributes:
        required: The table must have the column.
        filled: Every row must have a value in it.
        aliases: Other headers for it.
        unit: A key of `UNITS`, if its header may name a unit.
        measures: Headers that name it only together with a unit, as `energy` in `Energy (kWh)`.
        many: A cell may hold several values, which are read as the lines of one text.
        limit: A figure must be smaller than this, whatever its sign.
        name_is_header: Whether `name` is a header too, or only the aliases are.
        mostly_distinct: Its values seldom repeat, so listing the distinct ones would save nothing.
    """

    name: str
    form: Form
    required: bool = False
    filled: bool = False
    aliases: tuple[str, ...] = ()
    unit: str = ""
    measures: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()
    many: bool = False
    limit: int = MAX_FIGURE
    name_is_header: bool = True
    mostly_distinct: bool = False

    @property
    def usual_header(self) -> str:
        return self.name if self.name_is_header else self.aliases[0]

    @cached_property
    def plain_headers(self) -> frozenset[str]:
        """The normalized headers that name this field without adding a unit."""
        return frozenset(map(normalize, (self.usual_header, *self.aliases)))

    @cached_property
    def headers(self) -> frozenset[str]:
        """All normalized headers that name this field, with a unit or without."""
        return self.plain_headers | {
            f"{measure}{joint}{unit}"
            for measure in (*self.plain_headers, *map(normalize, self.measures))
            for joint in ("", "in")
            for unit in UNITS.get(self.unit, ())
        }


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table.

    Attributes:
        distinctive_headers: Headers that set this layout apart, where its columns are as common as
            `date`. A table needs one of them, unless it has no unknown column.
        one_of: Optional fields, of which the table must have at least one.
        ignored: A pattern for the normalized headers that belong to the layout but are not needed.
        is_fallback: Any other layout that fits the same header is preferred.
        only_if_complete: A header that lacks a required field is not matched with it at all. Its
            fields may then be extra columns of another layout's table.
        from_operator: IEMOP publishes it, so its dates are month-first and it ends in `EOF`.
        end_marker: The first cell of a row after which nothing is data.
    """

    kind: str
    fields: tuple[Field, ...]
    distinctive_headers: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()
    ignored: str = ""
    is_fallback: bool = False
    only_if_complete: bool = False
    from_operator: bool = False
    end_marker: str | None = None

    @cached_property
    def fields_by_header(self) -> dict[str, Field]:
        """The field that each normalized header names. IEMOP's headers never add a unit."""
        return {
            header: field
            for field in self.fields
            for header in (field.plain_headers if self.from_operator else field.headers)
        }

    def ignores(self, normalized_header: str) -> bool:
        return bool(normalized_header and re.fullmatch(self.ignored, normalized_header))
