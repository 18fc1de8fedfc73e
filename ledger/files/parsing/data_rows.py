"""Tell a table's data from its other rows: blank ones, repeated headers, totals, closing lines."""

import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic, Notify, plural
from ledger.errors import LedgerError
from ledger.files.formats.sheets import TOTAL_PHRASE, TOTAL_WORDS, UNCALCULATED
from ledger.files.layouts import roles
from ledger.files.layouts.fields import AMOUNT_FORMS
from ledger.files.layouts.header import locate
from ledger.files.layouts.matching import MatchedColumn
from ledger.files.layouts.shapes import Shape
from ledger.files.options import ImportOptions
from ledger.files.parsing.chunks import CellChunk
from ledger.files.parsing.problems import MAX_LISTED, Problems
from ledger.files.parsing.words import SPACES
from ledger.rules.arrays import Ints, Mask

BLANK_CELL = r"^[\s\u200b\ufeff]*$"

_TOTAL_LABEL = re.compile(rf"(?i){TOTAL_WORDS}:?")
# The figure of a total is often a formula. It is not used, so it need not have been calculated.
_TOTAL_FIGURE = re.compile(rf"[0-9.,\s]+|{UNCALCULATED}")
# What a slip of the hand leaves in a cell: a number, a mark or a single letter.
_STRAY_TEXT = re.compile(r"[0-9.,]{1,7}|\W{1,3}|\w")

# A row's non-blank cells, by position.
RowCells = dict[int, str]


class DataRowFilter:
    """Drops the rows that are not data from each chunk of one table.

    Only rows with an empty required cell or a label such as "Total" are looked at one by one.
    """

    def __init__(
        self, shape: Shape, positions: set[int], options: ImportOptions, problems: Problems
    ) -> None:
        """`positions` are the columns whose cells tell whether a row is data."""
        self._header = shape.header
        self._match = shape.match
        self._positions = sorted(positions)
        self._totals_flag = options.totals
        self._problems = problems
        columns = shape.match.matched
        self._required = [matched for matched in columns if matched.field.required]
        self._first = (self._required or columns)[0]
        self._amount_positions = {
            matched.column.position for matched in columns if matched.field.form in AMOUNT_FORMS
        }
        self._last_data_line = 0
        self._last_eof_line = 0
        self._is_past_end_marker = False
        self._stray_rows: dict[int, RowCells] = {}
        self._unlabelled_total_lines: list[int] = []
        self._other_channels: set[str] = set()

    def keep_data_rows(self, chunk: CellChunk) -> CellChunk:
        """Return a chunk without the rows that are not data, or are of a channel such as kVArh."""
        chunk = chunk.filter(self._mark_data_rows(chunk))
        if len(chunk):
            self._last_data_line = int(chunk.line[-1])
        return self._drop_other_channels(chunk)

    def _mark_data_rows(self, chunk: CellChunk) -> Mask:
        """Mark the rows that are data. Only rows that look unusual are examined one by one.

        The layout's end marker begins a section that is not data. An `EOF` line only shows that
        the file is whole, so its line is kept for `finish` to check.
        """
        is_data = ~self._find_suspect_rows(chunk)
        if self._is_past_end_marker:
            is_data[:] = False
        rows_to_examine = np.flatnonzero(~is_data)
        for row, cells in self._read_rows(chunk, rows_to_examine):
            line = int(chunk.line[row])
            if [cell.upper() for cell in cells.values()] == ["EOF"]:
                self._last_eof_line = line
            elif list(cells.values()) == [self._match.layout.end_marker]:
                self._is_past_end_marker = True
                is_data[row:] = False
            elif not self._is_past_end_marker:
                is_data[row] = self._is_data(line, cells)
        return is_data

    def finish(self, data_row_count: int, notify: Notify) -> None:
        """Report what only the whole table shows. Call this after the last chunk."""
        # A Parquet file, whose header is on line 0, has its own proof of being whole.
        expects_eof = self._match.layout.from_operator and self._header.row.line > 0
        if expects_eof and self._last_eof_line <= self._last_data_line:
            message = "the file was cut short: it does not end in the line `EOF`, as IEMOP's do"
            raise LedgerError(Diagnostic("truncated_report", message, hint="download it again"))
        self._report_stray_rows(notify)
        self._report_totals_among_data(notify)
        if not self._other_channels:
            return
        channels = sorted(self._other_channels)
        column = self._match.by_field["direction"].column
        if not data_row_count and not self._problems:
            message = f"no row is of a kWh channel, only of {', '.join(channels):.200}"
            hint = "export the meter's delivered and received kWh"
            raise self._header.refuse(Diagnostic("no_energy_channel", message, hint=hint), column)
        message = f"skipped the rows of channels that are not energy: {', '.join(channels):.200}"
        notify(Diagnostic("other_channels", message, values={"channels": channels}))

    def _find_suspect_rows(self, chunk: CellChunk) -> Mask:
        """Return the rows that lack a required value, or have a label where an id belongs."""
        required = self._required or [self._first]
        is_suspect = chunk.has_empty_cell(matched.column.position for matched in required)
        for matched in self._match.matched:
            is_id = matched.field.form == "id" and not self._match.layout.from_operator
            if is_id or matched is self._first:
                is_suspect = is_suspect | self._find_labels(chunk, matched)
        return is_suspect

    def _find_labels(self, chunk: CellChunk, matched: MatchedColumn) -> Mask:
        """Return the rows whose cell in a column is blank, a total, the header or `EOF`."""
        end_marker = self._match.layout.end_marker or ""
        labels = {"total", "eof", *map(_as_label, (self._first.column.header, end_marker))}
        position = matched.column.position
        if matched.field.mostly_distinct:
            words = "|".join(pl.escape_regex(label or "") for label in labels)
            pattern = rf"(?i)^[\s\u200b\ufeff]*(?:{TOTAL_WORDS}:?|{words})\s*$"
            return chunk.cells(position).str.contains(pattern).fill_null(False).to_numpy()
        column = chunk.encoded(position)
        if labels.isdisjoint(map(_as_label, column.texts)):
            return np.zeros(len(chunk), bool)
        return column.where([_as_label(text) in labels for text in column.texts])

    def _read_rows(self, chunk: CellChunk, rows: Ints) -> Iterator[tuple[int, RowCells]]:
        """Yield the index and the non-blank cells of each of some rows that has any."""
        columns = [chunk.cells(position) for position in self._positions]
        if len(rows) > MAX_LISTED:
            # There may be a million blank rows, so those are dropped without a loop.
            filled = [~cells.gather(rows).str.contains(BLANK_CELL) for cells in columns]
            rows = rows[np.any([cells.fill_null(False).to_numpy() for cells in filled], axis=0)]
        for row in rows.tolist():
            texts = ((cells[row] or "").strip(SPACES) for cells in columns)
            by_position = zip(self._positions, texts, strict=True)
            if filled_cells := {position: text for position, text in by_position if text}:
                yield row, filled_cells

    def _is_data(self, line: int, cells: RowCells) -> bool:
        """Decide whether a suspect row is data. Report it if only `--totals` can tell."""
        if self._repeats_header(cells):
            return False
        if self._is_unlabelled_meter_total(cells):
            self._unlabelled_total_lines.append(line)
            return False
        if self._is_stray(cells):
            self._stray_rows[line] = cells
            return False
        if self._totals_flag == "keep" or not self._looks_like_total(cells):
            return True
        if self._totals_flag is None:
            flags = ["--totals skip"]
            hint = "to leave out totals, pass --totals skip"
            if not self._lacks_required_value(cells):
                flags.append("--totals keep")
                hint = "pass --totals skip to leave it out, or if it is data, --totals keep"
            problem = Diagnostic("totals_row", "it looks like a total", "", hint, {"flags": flags})
            self._problems.add(line, None, problem)
        return False

    def _repeats_header(self, cells: RowCells) -> bool:
        """Return whether a row repeats the table's header, as a report does on each page."""
        return all(
            " ".join(cells.get(matched.column.position, "").split()) == matched.column.header
            for matched in self._match.matched
        )

    def _lacks_required_value(self, cells: RowCells) -> bool:
        return any(matched.column.position not in cells for matched in self._required)

    def _is_unlabelled_meter_total(self, cells: RowCells) -> bool:
        """Return whether a row of meter data has numbers, and no meter, date or time.

        The operator's files have such totals, under any of their columns.
        """
        if self._match.layout.kind != "meter-data":
            return False
        has_no_label = cells.keys().isdisjoint(self._match.positions - self._amount_positions)
        return has_no_label and all(map(_TOTAL_FIGURE.fullmatch, cells.values()))

    def _is_stray(self, cells: RowCells) -> bool:
        """Return whether an incomplete row of meter data looks like something typed by accident.

        Such a row has only short numbers, punctuation or single letters. If it has an energy
        figure, its only other cell must be a 0. Any other cell may be a real row's time or meter.
        """
        if self._match.layout.kind != "meter-data" or not self._lacks_required_value(cells):
            return False
        other_cells = [
            cell for position, cell in cells.items() if position not in self._amount_positions
        ]
        has_energy_figure = not self._amount_positions.isdisjoint(cells)
        if has_energy_figure:
            return other_cells == ["0"]
        return all(map(_STRAY_TEXT.fullmatch, other_cells))

    def _looks_like_total(self, cells: RowCells) -> bool:
        """Return whether a row has the label of a total, or has amounts and nothing else."""
        # A row of units is no total. Skipping it would leave the figures in the wrong unit.
        has_figure = any(re.search(f"[0-9]|{UNCALCULATED}", cell) for cell in cells.values())
        if has_figure and cells.keys() <= self._amount_positions:
            return True
        label = TOTAL_PHRASE if self._lacks_required_value(cells) else _TOTAL_LABEL
        return any(map(label.fullmatch, cells.values()))

    def _report_stray_rows(self, notify: Notify) -> None:
        """Give notice of stray cells below the data. One among the data may be a damaged row."""
        lines_below = []
        for line, cells in self._stray_rows.items():
            position, cell = next(iter(cells.items()))
            if line < self._last_data_line:
                message = f"the row has only {cell!r}"
                hint = "complete the row, or remove it"
                self._problems.add(line, position, Diagnostic("incomplete_row", message, hint=hint))
            else:
                lines_below.append(line)
        if lines_below:
            position = next(iter(self._stray_rows[lines_below[0]]))
            message = f"skipped {plural(len(lines_below), 'row')} of stray cells below the data"
            hint = "if they are data, complete those rows and import the file again"
            notice = Diagnostic(
                "stray_cells", message, hint=hint, values={"count": len(lines_below)}
            )
            notify(locate(notice, lines_below[0], self._header.header_at(position)))

    def _report_totals_among_data(self, notify: Notify) -> None:
        """Give notice of unlabelled totals above the last row of data, as they may be readings."""
        lines = [line for line in self._unlabelled_total_lines if line < self._last_data_line]
        if lines:
            notice = Diagnostic(
                "unlabelled_totals",
                f"skipped {plural(len(lines), 'row')} of figures with no meter, date or time",
                hint="if such a row is a reading and not a total, complete it",
                values={"count": len(lines)},
            )
            notify(locate(notice, lines[0]))

    def _drop_other_channels(self, chunk: CellChunk) -> CellChunk:
        """Drop a meter's rows of power, reactive energy and other channels that are not kWh."""
        direction = self._match.by_field.get("direction")
        if direction is None or self._match.layout.kind != "meter-data":
            return chunk
        channels = chunk.encoded(direction.column.position)
        others = {text for text in channels.texts if text and roles.is_other_channel(text)}
        self._other_channels |= {text.strip(SPACES) for text in others}
        return chunk.filter(channels.where([text not in others for text in channels.texts]))


@lru_cache(2**16)
def _as_label(cell: str | None) -> str | None:
    """Return a cell in the form in which labels are compared. Every kind of total is "total"."""
    if cell is None:
        return None
    text = " ".join(cell.strip(SPACES).casefold().split())
    return "total" if _TOTAL_LABEL.fullmatch(text) else text
