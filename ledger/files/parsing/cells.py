"""Turn a chunk of text cells into typed columns. Every table goes this one way.

Figures are cast by Polars, and cleaned first only if some are not plain numbers. Any other column
is dictionary-encoded, and each of its distinct texts is parsed once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue
from ledger.files import times
from ledger.files.layouts.fields import NUMERIC_FORMS
from ledger.files.layouts.matching import MatchedColumn
from ledger.files.layouts.shapes import Shape
from ledger.files.options import column_flag
from ledger.files.parsing import numbers, words
from ledger.files.parsing.chunks import CellChunk, TypedChunk, position_in_file
from ledger.files.parsing.dates import TableDates
from ledger.files.parsing.numbers import CleanNumbers, NumberCleaner
from ledger.files.parsing.problems import MAX_COLLECTED, Problems
from ledger.files.parsing.words import ParsedCell
from ledger.messages.codec import MAX_ID
from ledger.messages.encoded import EncodedTexts
from ledger.messages.row_fields import MISSING_VALUE, describe_too_large
from ledger.messages.rows import LENGTHS
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.money import MILLION


class ChunkParser:
    """Parses one chunk of a table, and records its invalid cells in the table's problems."""

    def __init__(
        self,
        chunk: CellChunk,
        shape: Shape,
        cleaner: NumberCleaner,
        dates: TableDates,
        problems: Problems,
    ) -> None:
        self._chunk = chunk
        self._match = shape.match
        self._cleaner = cleaner
        self._dates = dates
        self._problems = problems
        self._typed = TypedChunk(chunk.line, chunk.source)
        self._is_rejected = np.zeros(len(chunk), bool)

    def parse(self) -> TypedChunk:
        """Return the rows in which every cell is valid."""
        columns = self._match.matched
        self._parse_numeric([column for column in columns if column.field.form in NUMERIC_FORMS])
        # Any column of dates may prove the order of day and month for all of them.
        for matched in columns:
            if matched.field.form in ("time", "date"):
                self._dates.observe(matched, self._encoded(matched).texts)
        for matched in columns:
            if matched.field.mostly_distinct:
                self._parse_distinct_ids(matched)
            elif matched.field.form not in NUMERIC_FORMS:
                self._parse_words(matched)
        return self._typed.take(~self._is_rejected) if self._is_rejected.any() else self._typed

    def _cells(self, matched: MatchedColumn) -> pl.Series:
        return self._chunk.cells(matched.column.position)

    def _encoded(self, matched: MatchedColumn) -> EncodedTexts:
        return self._chunk.encoded(matched.column.position)

    def _reject(
        self, matched: MatchedColumn, rows: Mask, explain: Callable[[str], Diagnostic]
    ) -> None:
        """Drop some rows because of their cell in one column. `explain` takes the cell's text."""
        self._is_rejected |= rows
        for row in np.flatnonzero(rows)[:MAX_COLLECTED].tolist():
            cell = self._cells(matched)[row] or ""
            problem = explain(cell)
            problem = replace(problem, values={**problem.values, "cell": cell[:MAX_ID]})
            position = position_in_file(self._chunk, row, matched.column.position)
            self._problems.add(self._chunk.line[row], position, problem)

    def _parse_numeric(self, columns: list[MatchedColumn]) -> None:
        """Parse all numeric columns together, since they share one decimal mark.

        The fast path casts and stores plain numbers such as 1234.5, unless the table uses decimal
        commas. Otherwise the cells are first cleaned of separators and other decoration.
        """
        sources = {matched.field.name: self._numeric_source(matched) for matched in columns}
        if self._cleaner.accepts_machine_numbers and self._cast_plain_numbers(columns, sources):
            self._cleaner.record_decimal_point(sources.values())
            return
        cleaned = self._cleaner.clean(sources)
        for matched in columns:
            self._store_clean_numbers(matched, cleaned[matched.field.name])

    def _numeric_source(self, matched: MatchedColumn) -> pl.Series:
        """Return the texts to parse: every cell of a figure, or another field's distinct cells."""
        if matched.field.form == "figure":
            return self._cells(matched)
        distinct = pl.Series(self._encoded(matched).texts, dtype=pl.String)
        return (
            numbers.strip_percent_signs(distinct) if matched.field.form == "percent" else distinct
        )

    def _cast_plain_numbers(
        self, columns: list[MatchedColumn], sources: dict[str, pl.Series]
    ) -> bool:
        """Store the numeric columns if no cell needs cleaning or rounding, and say whether so."""
        others = [matched for matched in columns if matched.field.form != "figure"]
        if not numbers.are_machine_numbers([sources[matched.field.name] for matched in others]):
            return False
        figures = {}
        for matched in columns:
            if matched.field.form == "figure":
                cast = self._chunk.millionths(matched.column.position, matched.power_of_ten)
                if cast is None:
                    return False
                figures[matched] = cast
        for matched, millionths in figures.items():
            self._store_figures(matched, millionths)
        for matched in others:
            self._store_number_texts(matched, sources[matched.field.name])
        return True

    def _store_clean_numbers(self, matched: MatchedColumn, cleaned: CleanNumbers) -> None:
        """Store a numeric column from the cleaned texts of its `_numeric_source`."""
        if matched.field.form == "figure":
            self._reject(matched, cleaned.is_invalid, self._cleaner.explain)
            millionths = numbers.round_millionths(cleaned.texts, matched.power_of_ten)
            self._store_figures(matched, millionths)
        else:
            invalid_rows = cleaned.is_invalid[self._encoded(matched).index]
            self._reject(matched, invalid_rows, self._cleaner.explain)
            self._store_number_texts(matched, cleaned.texts)

    def _store_figures(self, matched: MatchedColumn, millionths: Ints) -> None:
        """Store a column of figures, rejecting those that are missing or beyond the limit."""
        field = matched.field
        self._typed.numbers[field.name] = millionths
        limit = field.limit * MILLION
        # MISSING is the lowest int64, so this also proves that no cell is empty.
        if -limit < millionths.min(initial=0) and millionths.max(initial=0) < limit:
            return
        is_empty = millionths == MISSING
        is_too_large = ~is_empty & (np.abs(millionths) >= limit)
        self._reject(matched, is_too_large, lambda cell: describe_too_large(cell, field.limit))
        if field.filled:
            self._reject(matched, is_empty, lambda cell: MISSING_VALUE)

    def _store_number_texts(self, matched: MatchedColumn, machine_numbers: pl.Series) -> None:
        """Store a numeric column that is not a figure, given a number for each distinct cell."""
        parsed = [
            words.parse_number(matched.field, number, matched.power_of_ten)
            for number in machine_numbers.to_list()
        ]
        self._store_texts(matched, parsed)

    def _parse_words(self, matched: MatchedColumn) -> None:
        """Parse a column that is not numeric."""
        is_month = matched.field.form == "date" and matched.column.name == "month"
        parse_cell = words.cell_parser(matched.field, self._dates.style_of(matched), is_month)
        cells = self._encoded(matched).texts
        self._store_texts(matched, list(map(parse_cell, cells)))

    def _store_texts(self, matched: MatchedColumn, parsed: Sequence[ParsedCell]) -> None:
        """Store a column from the result for each distinct cell, rejecting the invalid ones."""
        encoded = self._encoded(matched)
        texts = [result if isinstance(result, str) else None for result in parsed]
        if None in texts:
            if matched.field.filled:
                parsed = [MISSING_VALUE if result is None else result for result in parsed]
            errors = {
                cell or "": self._add_advice(matched, result)
                for cell, result in zip(encoded.texts, parsed, strict=True)
                if isinstance(result, Diagnostic)
            }
            invalid_rows = encoded.where([isinstance(result, Diagnostic) for result in parsed])
            self._reject(matched, invalid_rows, errors.__getitem__)
        self._typed.texts[matched.field.name] = encoded.replace_texts(texts)

    def _add_advice(self, matched: MatchedColumn, problem: Diagnostic) -> Diagnostic:
        """Improve a bad cell's hint with what the rest of the table shows.

        If rows are written like 00:00 to 00:59, their end times are off the grid. The hint then
        advises skipping that column, and placing each row by its start and its length.
        """
        if problem.code == "ambiguous_date":
            return self._dates.explain_ambiguity(problem)
        if problem.code == "off_grid" and self._inclusive_row_length:
            flags = f"{column_flag(matched.column.header)} --minutes {self._inclusive_row_length}"
            hint = f"to place the rows by their start times instead, pass {flags}"
            return replace(problem, hint=hint, values={"flags": [flags]})
        return problem

    @cached_property
    def _inclusive_row_length(self) -> int | None:
        """The length of rows that are written like 00:00 to 00:59, if all have the same length.

        It is None unless the start times, with their dates, could place the rows by themselves.
        """
        fields = self._match.by_field
        start = fields.get("start")
        end = fields.get("clock") or fields.get("interval_end")
        if start is None or end is None:
            return None
        lengths = set()
        for start_cell, end_cell in set(zip(self._cells(start), self._cells(end), strict=True)):
            if "day" not in fields and times.is_time_of_day(start_cell or ""):
                return None
            lengths.add(_measure_inclusive_row(start_cell or "", end_cell or ""))
        return lengths.pop() if len(lengths) == 1 else None

    def _parse_distinct_ids(self, matched: MatchedColumn) -> None:
        """Parse required ids of which there may be millions. Only unusual ones leave Polars."""
        ids = self._cells(matched)
        is_unusual = ids.str.contains(words.UNUSUAL_ID) | (ids.str.len_bytes() > MAX_ID)
        unusual_rows = is_unusual.fill_null(True).arg_true()
        if not unusual_rows.is_empty():
            parse_cell = words.cell_parser(matched.field, times.DateStyle(), False)
            parsed = map(parse_cell, ids.gather(unusual_rows))
            texts = [result if isinstance(result, str) else None for result in parsed]
            ids = ids.clone().scatter(unusual_rows, pl.Series(texts, dtype=pl.String))

            def explain(cell: str) -> Diagnostic:
                result = parse_cell(cell)
                return result if isinstance(result, Diagnostic) else MISSING_VALUE

            self._reject(matched, ids.is_null().to_numpy(), explain)
        self._typed.distinct_texts[matched.field.name] = ids


def _measure_inclusive_row(start: str, end: str) -> int | None:
    """Return the minutes of a row whose end may be its last minute or second, as in 00:59.

    Return None unless that gives a valid length, with the start on that length's grid.
    """
    try:
        start_seconds = times.parse_any_time_of_day(start)
        end_seconds = times.parse_any_time_of_day(end)
    except InvalidValue:
        return None
    elapsed_seconds = (end_seconds - start_seconds) % times.SECONDS_PER_DAY
    for length in LENGTHS:
        length_seconds = length * times.SECONDS_PER_MINUTE
        shortfall = length_seconds - elapsed_seconds
        if 0 <= shortfall <= times.SECONDS_PER_MINUTE and start_seconds % length_seconds == 0:
            return length
    return None
