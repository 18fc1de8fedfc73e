"""What a kind of table's columns hold, and the headers by which they are known."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from ledger.messages.codec import MAX_FIGURE

# A `figure` is read as millionths. Every other form is read as the text that a message would carry.
Form = Literal[
    "id",
    "text",
    "choice",
    "yes/no",
    "estimate",
    "time",
    "date",
    "period",
    "figure",
    "money",
    "number",
    "percent",
    "whole",
]

# The units that a header may name, each with the power of ten that turns it into the ledger's.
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


def spelling(text: str) -> str:
    """A header or a choice, without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold().replace("₱", "php").replace("%", "percent"))


@dataclass(frozen=True)
class Field:
    name: str
    form: Form
    required: bool = False  # the table must have the column
    filled: bool = False  # and every row a value in it
    aliases: tuple[str, ...] = ()
    unit: str = ""
    measures: tuple[str, ...] = ()  # headers that count only with a unit, such as `energy (kWh)`
    choices: tuple[str, ...] = ()
    many: bool = False  # several to a cell, read as lines of one text
    limit: int = MAX_FIGURE
    own_name: bool = True  # whether its name is a header too

    @property
    def names(self) -> list[str]:
        """Its headers that add no unit."""
        return [spelling(name) for name in [self.name] * self.own_name + [*self.aliases]]

    @property
    def spellings(self) -> dict[str, int]:
        measures = [*self.names, *map(spelling, self.measures)]
        units = UNITS.get(self.unit, {}).items()
        with_unit = {
            m + joint + unit: power
            for m in measures
            for joint in ("", "in")
            for unit, power in units
        }
        return with_unit | dict.fromkeys(self.names, 0)


@dataclass(frozen=True, eq=False)
class Layout:
    """A kind of table."""

    kind: str
    fields: tuple[Field, ...]
    # Columns as common as `date` prove little. Such a layout is known by one of these headers, or else by
    # a table that has no other column.
    marks: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()  # optional fields, of which the table must have at least one
    unread: str = (
        ""  # a pattern for headers that belong to the layout, and are of no use to the ledger
    )
    gives_way: bool = False  # to any other layout that fits the same header
    operator: bool = False  # one of IEMOP's: its dates are month-first, and it ends in EOF
    tail: str | None = None  # the first cell of a row after which nothing is data

    @cached_property
    def spellings(self) -> dict[str, tuple[Field, int]]:
        return {
            text: (field, power) for field in self.fields for text, power in field.spellings.items()
        }
