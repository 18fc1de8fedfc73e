"""The one reader of tables: CSV, Excel or Parquet in, checked columns out."""

import re
from collections.abc import Iterator

import polars as pl

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Sheet
from ledger.files.layouts.fields import Layout, spelling
from ledger.files.layouts.headers import Found
from ledger.files.layouts.meaning import check_loads, check_unread
from ledger.files.layouts.other_reports import check_is_used
from ledger.files.layouts.shapes import in_operators_layout, shape_of
from ledger.files.layouts.titles import check_titles
from ledger.files.options import ImportOptions, Notify
from ledger.files.parsing.values import MAX_LISTED, Problems, ValueReader, texts_like

_TOTAL = r"(?:(?:grand|sub)[ -]?)?totals?"
_SUMMED = ("figure", "money", "number")
_PROSE = "remark|note|comment|description"
_TOO_WIDE = "it has more cells than the header; put quotation marks round a cell such as 1,234.50"
_BLANK = r"^[\s\u200b\ufeff]*$"


class Table:
    """A recognised table. Its rows can be read once."""

    def __init__(
        self, sheet: Sheet, layouts: tuple[Layout, ...], options: ImportOptions, notify: Notify
    ) -> None:
        self.name, self.options, self.notify = sheet.name, options, notify
        if not options.kind:
            check_is_used(sheet, layouts)
        self.shape = shape_of(sheet, layouts, options)
        self._sheet, self._heading, self._match = (
            self.shape.sheet,
            self.shape.heading,
            self.shape.match,
        )
        self.layout = self._match.layout
        if not self.layout.operator:
            check_titles(sheet, self.shape)
        self.problems = Problems()
        self.buyers: set[tuple[str, str]] = (
            set()
        )  # resource and participant, where a contract gives both
        self._values = ValueReader(
            self._match.found, options, self._heading.delimiter, self._usual_order(), self.problems
        )
        self.written = self._values.written
        self._noticed: set[str] = set()
        self._ended = self._in_tail = False
        self._worded: set[str] = set()  # unread columns that hold something other than numbers

    def header_of(self, field: str) -> str:
        found = self._match.of(field)
        return found.header if found else ""

    def blame(self, line: int, field: str, cause: str) -> None:
        header = self.header_of(field) or (
            self.header_of("clock") if field == "interval_end" else ""
        )
        self.problems.add(line, header or field, cause)

    def notify_once(self, notice: str) -> None:
        if notice not in self._noticed:
            self._noticed.add(notice)
            self.notify(notice)

    def _usual_order(self) -> str | None:
        """The operator writes 02-21-2016 in contract declarations, and 2/21/2016 in its reports."""
        end = self._match.of("interval_end")
        if (
            end
            and self.layout.kind == "contracts"
            and in_operators_layout(self._match)
            and not self.options.dates
        ):
            dates = self._sheet.sample(self._heading, end.position)
            return "month-first" if dates and re.match(r"\d\d-\d\d-\d{4} ", dates[0]) else None
        return "month-first" if self.layout.operator else None

    def chunks(self, limit: int | None = None) -> Iterator[pl.DataFrame]:
        """The good rows, by field, with `line`. Raises LedgerError at the end if any were not good."""
        heading, found, operator = self._heading, self._match.found, self.layout.operator
        if self._match.extra and not operator:
            self.notify(f"columns not read: {', '.join(self._match.extra.values()):.300}")
        # Cells beyond the header's last show that an unquoted comma has split one.
        width = max(n for n, cell in enumerate(heading.cells) if cell.strip()) + 1
        beyond = [width, width + 1] if heading.delimiter else []
        # So does a piece of a number in the column after it, unless that column is read and so checked.
        numbers = [
            each
            for each in found
            if each.field.form in _SUMMED and heading.delimiter == "," and not operator
        ]
        numbers = [
            each for each in numbers if each.position + 1 not in {*self._match.positions, width}
        ]
        spare = [each.position + 1 for each in numbers]
        # `EOF` stands in the column that the operator puts first, wherever that has been moved.
        leading = [
            n for n, cell in enumerate(heading.cells) if operator and spelling(cell) == "runtime"
        ]
        count = 0
        if limit and self._sheet.rows > limit:
            raise _too_long(limit)
        telling = {0, *leading, *self._match.positions, *beyond, *spare}  # whether a row is data
        unread = () if operator else self._match.extra
        for frame in self._sheet.body(heading, sorted({*telling, *unread})):
            frame = self._data_rows(frame, telling)
            if unread:
                check_unread(self._match, frame)
            if unread and not self.options.loads:
                check_loads(self._match, frame)
            if self._sheet.hides_formats:
                self._check_formats(frame)
            self._check_width(frame, beyond)
            for each in numbers:
                self._check_spill(frame, each, heading.cells[each.position + 1])
            count += frame.height
            if limit and count > limit:
                raise _too_long(limit)
            if (good := self._values.read(frame)).height:
                yield good
            if len(self.problems.causes) > MAX_LISTED:
                self.problems.check()
        if (
            operator and heading.line and not self._ended
        ):  # Parquet has its own proof of being whole
            raise LedgerError(
                "it was cut short: IEMOP's files end in a line `EOF`; get the file again"
            )
        self._values.check_dates()
        self.problems.check()
        if self._values.usual_order and not (operator or self._values.orders):
            self.notify(
                "its dates are read month first, as the operator writes them; if not so, give --dates"
            )
        if not count:
            self.notify(f"the {self.layout.kind} table has no rows")
        elif self._values.numbers.assumed:
            self.notify(
                "numbers such as 1.234 were read with a decimal point; if not so, give --decimal comma"
            )

    def whole(self, limit: int) -> pl.DataFrame:
        """Every row at once."""
        chunks = list(self.chunks(limit))
        return pl.concat(chunks) if chunks else pl.DataFrame()

    def _check_formats(self, frame: pl.DataFrame) -> None:
        """In a workbook whose formats cannot be seen, 5.5% comes as 0.055, and 00123 as 123."""
        for each in self._match.found:
            cells = frame[str(each.position)]
            if each.field.form == "percent":
                for line in (
                    frame["line"]
                    .filter(cells.str.contains(r"^(?:0\.[0-9]+|1)$"))
                    .head(MAX_LISTED + 1)
                ):
                    cause = "it may be a fraction shown as a percentage; save the workbook as .xlsx or CSV"
                    self.problems.add(line, each.header, cause)
            elif (
                each.field.form in _SUMMED
                and 0 < cells.null_count() < len(cells)
                and not each.field.filled
            ):
                self.notify_once(
                    f"`{each.header}` has empty cells; in this format, an error such as #N/A reads as one"
                )
            elif each.field.form == "id" and cells.str.contains("^[1-9][0-9]*$").any():
                self.notify_once(
                    f"if a format gives `{each.header}` leading zeros, they are lost; .xlsx keeps them"
                )

    def _check_width(self, frame: pl.DataFrame, beyond: list[int]) -> None:
        for cells in (frame[str(position)] for position in beyond):
            if cells.null_count() < len(cells):
                for line in frame["line"].filter(~cells.str.contains(_BLANK)).head(MAX_LISTED + 1):
                    self.problems.add(line, "", _TOO_WIDE)
        for line in () if self.layout.operator else self._sheet.split_rows[: MAX_LISTED + 1]:
            self.problems.add(line, "", _TOO_WIDE)

    def _check_spill(self, frame: pl.DataFrame, number: Found, spare: str) -> None:
        """`1,234.5` with no quotation marks, before a column that is not of numbers."""
        left, right = frame[str(number.position)], frame[str(number.position + 1)]
        if (
            re.match(_PROSE, spelling(spare))
            or not right.fill_null("").str.contains(r"^[0-9.-]+$").all()
        ):
            self._worded.add(spare)
        if (
            spare in self._worded
            and (split := right.str.contains(r"^[0-9]{3}(?:\.[0-9]+)?\)?$")).any()
        ):
            split &= left.str.contains(r"^[^0-9]*[1-9][0-9]{0,2}$")
            cause = f"a comma may have split it into `{spare:.40}`; quote it, or remove that column"
            for line in frame["line"].filter(split).head(MAX_LISTED + 1):
                self.problems.add(line, number.header, cause)

    def _data_rows(self, frame: pl.DataFrame, telling: set[int]) -> pl.DataFrame:
        """Without empty rows, repeated headers, totals and the operator's closing lines."""
        found = self._match.found
        first = next((each for each in found if each.field.required), found[0])
        words = "|".join(map(pl.escape_regex, ("EOF", first.header, self.layout.tail or "")))
        labels = rf"(?i)^[\s\u200b\ufeff]*(?:{_TOTAL}:?|{words})\s*$"
        suspect = frame[str(first.position)].is_null()
        for each in found:
            cells = frame[str(each.position)]
            if each.field.required and cells.has_nulls():
                suspect |= cells.is_null()
            named = each is first or (each.field.form == "id" and not self.layout.operator)
            if named and (texts := texts_like(cells, labels)):
                suspect |= cells.is_in(texts).fill_null(False)
        if not (self._in_tail or suspect.any()):
            self._ended &= frame.is_empty()
            return frame
        rows = frame.select("line", *map(str, sorted(telling))).filter(suspect)
        if rows.height > MAX_LISTED:  # there may be a million empty ones
            rows = rows.filter(
                ~pl.all_horizontal(pl.exclude("line").str.contains(_BLANK).fill_null(True))
            )
        kept, last_end, tail = [], 0, 0 if self._in_tail else None
        for row in rows.iter_rows(named=True):
            line = row.pop("line")
            given = {int(n): cell.strip("\ufeff\u200b \t\xa0") for n, cell in row.items() if cell}
            given = {n: cell for n, cell in given.items() if cell}
            if [cell.upper() for cell in given.values()] == ["EOF"]:
                last_end = line
            elif tail is None and self.layout.tail and [*given.values()] == [self.layout.tail]:
                tail, self._in_tail = line, True
            elif tail is None and self._is_data(line, given):
                kept.append(line)
        good = ~suspect | frame["line"].is_in(kept) if kept else ~suspect
        count = int(good.sum())
        frame = (
            frame.head(count) if good.head(count).all() else frame.filter(good)
        )  # no copy, just for `EOF`
        if last_end or frame.height:
            self._ended = last_end > (frame["line"][-1] if frame.height else 0)
        return frame if tail is None else frame.filter(pl.col("line") < tail)

    def _is_data(self, line: int, given: dict[int, str]) -> bool:
        found = self._match.found
        if not given or all(given.get(each.position) == each.header for each in found):
            return False
        sums = {each.position for each in found if each.field.form in _SUMMED}
        partial = any(each.field.required and each.position not in given for each in found)
        label = rf"(?i)(?:{_TOTAL}|sum)\b.*" if partial else rf"(?i){_TOTAL}:?"
        unlabelled = given.keys().isdisjoint(self._match.positions - sums)
        numbers = all(re.fullmatch(r"[0-9.,\s]+", cell) for cell in given.values())
        if self.layout.kind == "meter-data" and unlabelled and numbers:
            return False  # the operator's files have such totals, under any of their columns
        # A row of units is no total: skipping it would leave its figures in the wrong unit.
        bare_sums = given.keys() <= sums and any(
            re.search("[0-9]", cell) for cell in given.values()
        )
        total = bare_sums or any(re.fullmatch(label, cell) for cell in given.values())
        if not total or self.options.totals == "keep":
            return True
        if self.options.totals is None:
            self.problems.add(
                line,
                "",
                "it looks like a totals row; give --totals skip, or --totals keep if it is data",
            )
        return False


def _too_long(limit: int) -> LedgerError:
    return LedgerError(f"it has over {limit:,} rows; split it into several files")
