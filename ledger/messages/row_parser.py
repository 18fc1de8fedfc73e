"""Check the columns of interval rows, and turn them into `Rows`.

A message's columns are all text, and go through `parse_rows`. A file's columns have been typed
already, and go straight to `build_rows`, which has the rules for both.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.messages.encoded import EncodedTexts
from ledger.messages.row_fields import (
    MISSING_VALUE,
    choose_id_parser,
    describe_value_error,
    parse_boolean,
    parse_choice,
    parse_figure,
    parse_id,
    parse_interval,
    parse_minutes,
    parse_set,
)
from ledger.messages.rows import (
    CONTRACTS,
    FLOWS,
    KEY_SEPARATOR,
    LENGTHS,
    METER_DATA,
    RowKind,
    Rows,
)
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES

T = TypeVar("T")


# Polars reads these numbers exactly. Any other spelling goes through `Quantity.parse`.
_PLAIN_NUMBER = r"^-?[0-9]{1,7}(?:\.[0-9]{1,6})?$"

_SAME_PARTY = Diagnostic(
    "same_party",
    "the row names the same id twice",
    hint="give a contract a buyer that is not its seller, and a flow two different regions",
)
_NEGATIVE_CONTRACT = Diagnostic(
    "negative_contract", "a contract quantity cannot be negative", hint="swap seller and buyer"
)
_NO_BUYER = Diagnostic(
    "missing_value", "the value is missing", hint="fill in `buyer` or `buyer_participant`"
)
_TWO_BUYERS = Diagnostic(
    "two_buyers", "both `buyer` and `buyer_participant` are given", hint="keep only one of them"
)
_TWO_PAYERS = Diagnostic(
    "two_payers",
    "both `payer` and `reference` are given, and each says who pays the line rental",
    hint="keep only one of them",
)
_NEGATIVE_CHANNEL = Diagnostic(
    "negative_channel",
    "a meter channel cannot be negative",
    hint="put energy that flows the other way in the other channel",
)
_NO_CHANNEL = Diagnostic(
    "missing_value",
    "neither `delivered_kwh` nor `received_kwh` is given",
    hint="give 0 if the meter measured nothing, or leave the row out",
)


class RowProblem(NamedTuple):
    """What is wrong with one field of one row. Rows count from 0."""

    row: int
    field: str
    diagnostic: Diagnostic


class ParsedRows(NamedTuple):
    """Rows and their problems, in row order. A row that has a problem holds arbitrary values."""

    rows: Rows
    problems: list[RowProblem]


def parse_rows(kind: RowKind, columns: Mapping[str, pl.Series]) -> ParsedRows:
    """Parse a column of text for each field. The members of a set are joined by commas."""
    row_count = len(columns["interval_end"])
    given = {name: cells for name, cells in columns.items() if cells.null_count() < row_count}
    builder = _RowBuilder(kind, row_count)
    for name, cells in given.items():
        if name in kind.figures:
            builder.numbers[name] = builder.parse_figures(name, cells)
        else:
            builder.texts[name] = EncodedTexts.encode(cells)
    return builder.build()


def build_rows(
    kind: RowKind, texts: Mapping[str, EncodedTexts], numbers: Mapping[str, Ints], max_problems: int
) -> ParsedRows:
    """Check typed columns, and assemble them. An optional field may be left out.

    Args:
        texts: Columns of the text that a message would carry.
        numbers: Columns as `Rows` holds them. A figure is in millionths, or MISSING if it is empty.
            `interval_end` must be among them.
        max_problems: The most rows to report for each check.
    """
    builder = _RowBuilder(kind, len(numbers["interval_end"]), max_problems)
    builder.texts.update(texts)
    builder.numbers.update(numbers)
    return builder.build()


class _RowBuilder:
    """Builds `Rows` from the columns in `texts` and `numbers`, collecting every problem."""

    def __init__(self, kind: RowKind, row_count: int, max_problems: int | None = None) -> None:
        self.texts: dict[str, EncodedTexts] = {}
        self.numbers: dict[str, Ints] = {}
        self._kind = kind
        self._row_count = row_count
        self._max_problems = max_problems
        self._problems: list[RowProblem] = []

    def build(self) -> ParsedRows:
        """Check every column, and return the rows with their problems in order of row."""
        kind = self._kind
        keys, key = self._build_keys()
        interval = self._parse_numbers("interval_end", parse_interval)
        values = self._build_values()
        if kind.has_minutes:
            self._check_grid(interval, values["minutes"])
        if kind is CONTRACTS:
            self._check_contracts(values["mwh"])
        if kind is METER_DATA:
            self._check_channels(values)
        rows = Rows(kind, keys, key, interval, values)
        if kind is FLOWS:
            rows = _orient_flows(rows)
        return ParsedRows(rows, sorted(self._problems, key=lambda found: (found.row, found.field)))

    def parse_figures(self, name: str, cells: pl.Series) -> Ints:
        """Return a column of decimal text as millionths, with MISSING for an empty cell."""
        is_unusual = ~cells.str.contains(_PLAIN_NUMBER).fill_null(True)
        unusual_rows = np.flatnonzero(is_unusual.to_numpy())
        plain = cells.set(is_unusual, "0") if len(unusual_rows) else cells
        units = plain.cast(pl.Decimal(18, 6)).to_physical().cast(pl.Int64).fill_null(MISSING)
        millionths: Ints = units.to_numpy(writable=bool(len(unusual_rows)))
        if len(unusual_rows):
            unusual = EncodedTexts.encode(cells.gather(unusual_rows))
            parsed = self._parse_distinct(name, unusual, parse_figure, 0, unusual_rows)
            millionths[unusual_rows] = unusual.spread(parsed)
        return millionths

    def _reject(self, rows: Mask, name: str, diagnostic: Diagnostic) -> None:
        """Record a problem with a field for each marked row, up to the limit for one check."""
        for row in np.flatnonzero(rows)[: self._max_problems].tolist():
            self._problems.append(RowProblem(row, name, diagnostic))

    def _column(self, name: str) -> EncodedTexts:
        """Return a field's column of text. All its cells are empty if the field was left out."""
        return self.texts.get(name) or EncodedTexts.constant(None, self._row_count)

    def _is_filled(self, name: str) -> Mask:
        """Return the rows that give a value for a field."""
        if name in self.numbers:
            is_filled: Mask = self.numbers[name] != MISSING
            return is_filled
        return self._column(name).is_filled()

    def _parse_distinct(
        self,
        name: str,
        column: EncodedTexts,
        parse: Callable[[str | None], T],
        fallback: T,
        row_numbers: Ints | None = None,
    ) -> list[T]:
        """Parse each distinct text of a column. An invalid one is reported, and gives `fallback`.

        `row_numbers` gives each cell's row, if the column holds only some of the rows.
        """
        results = []
        errors = {}
        for code, text in enumerate(column.texts):
            try:
                results.append(parse(text))
            except ValueError as error:
                results.append(fallback)
                errors[code] = describe_value_error(error)
        if errors:
            invalid_cells = np.flatnonzero(np.isin(column.index, list(errors)))
            for cell in invalid_cells[: self._max_problems].tolist():
                row = cell if row_numbers is None else int(row_numbers[cell])
                self._problems.append(RowProblem(row, name, errors[column.index[cell]]))
        return results

    def _parse_numbers(self, name: str, parse: Callable[[str | None], int]) -> Ints:
        """Return the number that `Rows` stores for a field in each row. The default is 0."""
        if name in self.numbers:
            return self.numbers[name]
        if name not in self.texts and name != "interval_end":
            return np.zeros(self._row_count, np.int64)
        column = self._column(name)
        return column.spread(self._parse_distinct(name, column, parse, 0))

    def _build_values(self) -> dict[str, Ints]:
        """Return the columns of `Rows.values`, in the order in which they are hashed."""
        kind = self._kind
        values = {name: self._fill_figure(name, default) for name, default in kind.figures.items()}
        for name, choices in kind.choices.items():
            values[name] = self._parse_numbers(name, partial(parse_choice, choices))
        for name, choices in kind.sets.items():
            values[name] = self._parse_numbers(name, partial(parse_set, choices))
        for name in kind.booleans:
            values[name] = self._parse_numbers(name, parse_boolean)
        if kind.has_minutes:
            values["minutes"] = self._parse_numbers("minutes", parse_minutes)
        return values

    def _fill_figure(self, name: str, default: int | None) -> Ints:
        """Return a figure's column with its default in empty cells, or report those if none."""
        millionths = self.numbers.get(name)
        if millionths is not None and millionths.min(initial=0) != MISSING:
            return millionths
        if default is None:
            self._reject(~self._is_filled(name), name, MISSING_VALUE)
        if millionths is None:
            return np.full(self._row_count, default or 0)
        return np.where(millionths == MISSING, default or 0, millionths)

    def _build_keys(self) -> tuple[list[str], Ints]:
        """Return the distinct keys, which join a row's ids, and each row's index into them."""
        kind = self._kind
        first_name, *other_names = kind.ids
        first_column = self._column(first_name)
        keys = self._parse_distinct(first_name, first_column, parse_id, "")
        key = first_column.index
        separators = ""
        for name in other_names:
            separators += KEY_SEPARATOR
            if name not in kind.required and name not in self.texts:
                continue
            column = self._column(name)
            ids = self._parse_distinct(name, column, choose_id_parser(kind, name), "")
            if name in kind.key:
                code_of_key = {text: code for code, text in enumerate(keys) if text}
                codes = column.spread([code_of_key.get(text, -1) for text in ids])
                self._reject(codes == key, name, _SAME_PARTY)
            pairs, key = np.unique(key * len(ids) + column.index, return_inverse=True)
            pair_codes = (divmod(pair, len(ids)) for pair in pairs.tolist())
            keys = [keys[head] + separators + ids[tail] for head, tail in pair_codes]
            separators = ""
        if kind.more_ids:
            keys = [text.rstrip(KEY_SEPARATOR) for text in keys]
        return keys, key

    def _check_grid(self, interval: Ints, minutes: Ints) -> None:
        """Report rows whose end is not a whole multiple of their length."""
        if minutes.max(initial=0) <= SLOT_MINUTES:
            return
        for length in LENGTHS[1:]:
            has_length = minutes == length
            if has_length.any():
                problem = Diagnostic(
                    "off_grid",
                    f"the time is off the {length}-minute grid",
                    hint="give the end of the row, or correct the row's length in minutes",
                    values={"minutes": length},
                )
                is_off_grid = interval % (length // SLOT_MINUTES) != 0
                self._reject(has_length & is_off_grid, "interval_end", problem)

    def _check_contracts(self, mwh: Ints) -> None:
        """Report contracts that are negative, or that do not name exactly one buyer and payer."""
        to_resource = self._is_filled("buyer")
        to_participant = self._is_filled("buyer_participant")
        has_two_payers = self._is_filled("payer") & self._is_filled("reference")
        self._reject(mwh < 0, "mwh", _NEGATIVE_CONTRACT)
        self._reject(~to_resource & ~to_participant, "buyer", _NO_BUYER)
        self._reject(to_resource & to_participant, "buyer_participant", _TWO_BUYERS)
        self._reject(has_two_payers, "reference", _TWO_PAYERS)

    def _check_channels(self, values: Mapping[str, Ints]) -> None:
        """Report meter rows that have a negative channel, or that give neither channel."""
        for name in METER_DATA.figures:
            self._reject(values[name] < 0, name, _NEGATIVE_CHANNEL)
        has_channel = self._is_filled("delivered_kwh") | self._is_filled("received_kwh")
        self._reject(~has_channel, "delivered_kwh", _NO_CHANNEL)


def _orient_flows(rows: Rows) -> Rows:
    """Give each pair of regions one key, in alphabetical order, negating flows the other way."""
    keys = [KEY_SEPARATOR.join(sorted(key.split(KEY_SEPARATOR))) for key in rows.keys]
    signs = [1 if written == key else -1 for written, key in zip(rows.keys, keys, strict=True)]
    mwh = rows.values["mwh"] * np.array(signs, np.int64)[rows.key]
    return Rows(FLOWS, keys, rows.key, rows.interval, {"mwh": mwh})
