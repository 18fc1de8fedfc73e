"""Reads a table's cells by their column's form, and gathers what is wrong with them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial

import polars as pl

from ledger.errors import LedgerError
from ledger.files.layouts.fields import Field, spelling
from ledger.files.layouts.headers import Found
from ledger.files.options import ImportOptions
from ledger.files.parsing import times
from ledger.files.parsing.numbers import Numbers, millionths, scaled
from ledger.messages.codec import MAX_ID, from_wire
from ledger.rules.money import Money

MAX_LISTED = 20
_SAMPLE = 3000
_NUMERIC = ("figure", "money", "number", "percent", "whole")
_YES_NO = dict.fromkeys(("yes", "y", "true", "t", "1"), "yes") | dict.fromkeys(
    ("no", "n", "false", "f", "0"), "no"
)
_ESTIMATE = {word: str(meant == "yes").lower() for word, meant in _YES_NO.items()}
_ESTIMATE |= dict.fromkeys(("e", "est", "estimate", "estimated"), "true") | {
    "a": "false",
    "actual": "false",
}
_SPACE = " \t\n\r\xa0\u2007\u202f\u200b\ufeff"
_ODD_ID = r"[^ -~]|^[ '=#]| $|^$|[eE]\+"
_GUARDED = re.compile(r"""="(.*)"|'([=+@0-9-].*)""")  # ways of making Excel keep a cell as text
_EXCEL_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|#+)")


class Problems:
    """A table's errors, by row and column. Only the first cause of a cell's trouble is kept."""

    def __init__(self) -> None:
        self.causes: dict[tuple[int, str], str] = {}

    def add(self, line: int, header: str, cause: str) -> None:
        self.causes.setdefault((line, header), cause)

    def check(self) -> None:
        if not self.causes:
            return
        listed = [
            f"  row {line}{f', column `{header}`' if header else ''}: {cause}"
            for (line, header), cause in sorted(self.causes.items(), key=lambda item: item[0][0])[
                :MAX_LISTED
            ]
        ]
        if len(self.causes) > MAX_LISTED:
            listed.append(f"  and more: these are the first {MAX_LISTED}")
        raise LedgerError("\n".join(["the table has errors, so none of it is taken:", *listed]))


class ValueReader:
    """Reads the chunks of one table, so that what one shows about dates and numbers holds for the next."""

    def __init__(
        self,
        found: Sequence[Found],
        options: ImportOptions,
        delimiter: str,
        usual_order: str | None,
        problems: Problems,
    ) -> None:
        self.found = {each.field.name: each for each in found}
        self.numbers = Numbers(options.decimal, delimiter)
        self.given_order, self.usual_order = options.dates, usual_order
        self.orders: set[str] = set()
        self.problems = problems
        self.written: dict[str, str] = {}  # each date or time as it was read, and as it was written
        self._dates: dict[str, set[str]] = {}  # each column's, where the sheet has typed cells
        self.raw: dict[str, pl.Series] = {}
        self.wrong: list[pl.Series] = []

    def read(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows that have no error, with a column for each field, and `line`."""
        self.raw = {name: frame[str(each.position)] for name, each in self.found.items()}
        self.raw["line"], self.wrong = frame["line"], []
        read = {"line": frame["line"], **self._numbers(), **self._words()}
        for name, each in self.found.items():
            if each.field.filled and read[name].has_nulls():
                self._blame(name, read[name].is_null(), "the value is missing; fill it in")
        frame = pl.DataFrame(read)
        return frame.filter(~pl.any_horizontal(*map(pl.lit, self.wrong))) if self.wrong else frame

    def check_dates(self) -> None:
        for name, texts in self._dates.items():
            if pair := times.half_converted(texts):
                raise LedgerError(
                    f"the column `{self.found[name].header}` has text such as {pair[0]!r:.60} beside dates such as"
                    f" {pair[1][:10]}: a spreadsheet has converted only those that fitted its own order, swapping"
                    " day and month; import the file that it was made from, or type those dates again"
                )

    def _blame(self, name: str, rows: pl.Series, cause: str | dict[str, str]) -> None:
        if not rows.any():
            return
        self.wrong.append(rows.fill_null(False))
        for n in rows.arg_true().head(MAX_LISTED + 1):
            cell = self.raw[name][n]
            text = cause.replace("{}", f"{cell!r:.60}") if isinstance(cause, str) else cause[cell]
            self.problems.add(self.raw["line"][n], self.found[name].header, text)

    def _numbers(self) -> dict[str, pl.Series]:
        raw = {
            name: self.raw[name] for name, each in self.found.items() if each.field.form in _NUMERIC
        }
        found = [self.found[name] for name in raw]
        if not found:
            return {}
        figures = all(each.field.form == "figure" and not each.power for each in found)
        if figures and (plain := self.numbers.plain(raw, min(each.field.limit for each in found))):
            return plain
        read = {}
        for name in raw:
            if self.found[name].field.form == "percent":
                bare = raw[name].str.replace(r"([0-9])\s*%\s*$", "${1}")
                # No percentage is in the thousands, so the mark in 1,780 is decimal. A further zero shows it.
                raw[name] = bare.str.replace(r"^\s*([0-9]{1,2}[.,][0-9]{3})\s*$", "${1}0")
        for name, exact in self.numbers.exact(raw, self._blame).items():
            field, power = self.found[name].field, self.found[name].power
            if field.form == "figure":
                read[name] = millionths(name, exact, power, field.limit, self._blame)
            else:
                texts = dict(zip(self.raw[name], exact, strict=True))
                read[name] = self._each(name, list(texts), partial(_number, field, power, texts))
        return read

    def _words(self) -> dict[str, pl.Series]:
        read, distinct = {}, {}
        for name, each in self.found.items():
            cells, field = self.raw[name], each.field
            if (
                field.form == "id" and not field.many
            ):  # there may be a million, so only the odd are read
                distinct[name] = texts_like(cells, _ODD_ID)
                if (long := cells.str.len_bytes() > MAX_ID).any():
                    distinct[name] += cells.filter(long).unique().to_list()
            elif field.form not in _NUMERIC:
                distinct[name] = cells.unique().drop_nulls().to_list()
            if field.form in ("time", "date"):
                if self.numbers.typed:
                    self._dates.setdefault(name, set()).update(distinct[name])
                self.orders |= times.orders_shown(distinct[name])
                if any(times.DOTTED.match(text) for text in distinct[name]):
                    self.usual_order = None  # a spreadsheet has rewritten the operator's dates
        for name, texts in distinct.items():
            read[name] = self._each(name, texts, self._reader(self.found[name]))
        return read

    def _each(
        self, name: str, texts: Sequence[str | None], read: Callable[[str], str | None]
    ) -> pl.Series:
        """Read each of some distinct texts once."""
        results: dict[str, str | None] = {}
        causes = {}
        for text in texts:
            try:
                if text is not None and (result := read(text)) != text:
                    results[text] = result
            except ValueError as error:
                assert text is not None
                results[text], causes[text] = None, str(error)
        cells = self.raw[name]
        if causes:
            self._blame(name, cells.is_in(list(causes)), causes)
        if not results:
            return cells
        index = cells.cast(
            pl.Enum(list(results)), strict=False
        ).to_physical()  # faster than `replace`
        changed = pl.Series(name, list(results.values()), pl.String).gather(index)
        return changed.zip_with(index.is_not_null(), cells) if index.has_nulls() else changed

    def _reader(self, found: Found) -> Callable[[str], str | None]:
        field = found.field
        if field.form == "date" and found.name == "month":  # stands for its first day
            return lambda text: f"{times.period(text)}-01" if text.strip(_SPACE) else None
        # --dates is for people's tables, and must not swap those of the operator's in the same folder.
        orders: list[str | None] = [*self.orders] or [self.usual_order]
        shown = orders[0] if len(orders) == 1 else None
        order = shown if self.usual_order else self.given_order or shown

        def read(text: str) -> str | None:
            parts = re.split("[;\n]" if ";" in text else "[,\n]", text) if field.many else [text]
            words = filter(None, (part.strip(_SPACE) for part in parts))
            meant = "\n".join(_word(field, word, order) for word in words)
            if field.form in ("time", "date"):
                self.written[meant] = text.strip(_SPACE)
            return meant or None

        return read


def texts_like(cells: pl.Series, pattern: str) -> list[str]:
    """The distinct cells that match. Where cells repeat, as resources and times do, each is tried once."""
    if cells.head(_SAMPLE).n_unique() < _SAMPLE / 2:
        cells = cells.unique()
    matches = cells.str.contains(pattern)
    return cells.filter(matches).unique().to_list() if matches.any() else []


def _number(field: Field, power: int, exact: dict[str, str | None], cell: str) -> str | None:
    if (text := exact[cell]) is None:
        return None
    if field.form == "money":
        return str(from_wire(Money, text))
    if field.form == "whole":
        if (value := Fraction(text)).denominator != 1 or not 0 <= value <= 2**62:
            raise ValueError(f"{text:.60} is not a whole number; give one such as 1")
        return str(value)
    return scaled(text, power)


def _word(field: Field, text: str, order: str | None) -> str:
    match field.form:
        case "time":
            return times.moment(text, order).isoformat()
        case "date":
            return times.moment(text, order).date().isoformat()
        case "period":
            return times.period(text)
        case "estimate":
            if spelling(text) not in _ESTIMATE:
                raise ValueError(
                    f"{text!r:.60} is not known; give E or yes for an estimate, or leave it empty"
                )
            return _ESTIMATE[spelling(text)]
        case "choice" | "yes/no":
            choices = {spelling(choice): choice for choice in field.choices} or _YES_NO
            if spelling(text) not in choices:
                known = ", ".join(dict.fromkeys(choices.values()))
                raise ValueError(f"{text!r:.60} is not known; give one of {known}")
            return choices[spelling(text)]
    if _EXCEL_ERROR.fullmatch(text):
        raise ValueError(f"{text} is an error of Excel's; correct the formula or widen the column")
    if field.form == "id":
        if guarded := _GUARDED.fullmatch(text):
            text = guarded[1] or guarded[2] or ""
        if re.fullmatch(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+", text):
            raise ValueError(f"{text:.60} has lost digits as a number; keep the column as text")
        text = text.replace("\xa0", " ")
        if len(text) > MAX_ID or not text.isprintable():
            raise ValueError(f"{text!r:.60} is not an id; give 1 to {MAX_ID} printable characters")
    return unicodedata.normalize("NFC", text)
