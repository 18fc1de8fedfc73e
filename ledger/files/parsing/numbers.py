"""Parse numbers as people and spreadsheets write them, a column at a time and without floats."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.diagnostics import Diagnostic
from ledger.files.formats.sheets import describe_error_cell
from ledger.messages.encoded import EncodedTexts
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.money import Quantity

_FIGURE_PLACES = 6
_HALF = 5
# Larger than the limit of any figure, in millionths, and small enough for 64 bits.
_TOO_LARGE = 9 * 10**18
_SAMPLE_ROWS = 10

_EXPONENT = r"(?:[eE][+-]?[0-9]{1,2})?$"
# A number as a program writes it: a point, no grouping and no decoration.
_MACHINE_NUMBER = rf"^-?[0-9]{{1,40}}(?:\.[0-9]{{1,60}})?{_EXPONENT}"
_WHOLE_NUMBER = r"^-?[0-9]{1,40}$"
_UNDECORATED = r"^-?[0-9][0-9.,]*$"
# A point that cannot be separating thousands.
_SURELY_DECIMAL_POINT = r"\.(?:[0-9]{0,2}|[0-9]{4,})$|^-?(?:0|[0-9]{4,})\."
# Applied in order, these leave only digits, separators and a leading minus.
_DECORATIONS = (
    (r"[\s\u200b\ufeff]+", " "),
    (r"[−–]", "-"),
    # The accounting format writes zero as a padded dash.
    (r"(?i)^ ?(?:₱|php|p)? ?-(?: |\?\?)+$|^ ?(?:₱|php) ?-$|^ -$", "0"),
    (r"^ ?'? ?| $", ""),
    (r"(?i)^([-+(]?) ?(?:₱|php|p) ?|(?: ?(?:₱|php))(\)?)$", "${1}${2}"),
    (r"^\( ?([0-9.,].*?) ?\)$|^([0-9.,].*?) ?-$|^- ([0-9.,].*)$", "-${1}${2}${3}"),
    (r"^\+([0-9.,])", "${1}"),
)
_GROUP_SEPARATORS = {"point": "[, '\u2019]", "comma": "[. '\u2019]"}


def _number_pattern(decimal_mark: str, group_separator: str) -> str:
    """Return a pattern for a number with this decimal mark, whose thousands may be grouped."""
    whole = rf"(?:[0-9]{{1,40}}|[1-9][0-9]{{0,2}}(?:{group_separator}[0-9]{{3}}){{1,9}})"
    with_whole_part = rf"{whole}(?:{decimal_mark}[0-9]{{0,60}})?"
    return rf"^-?(?:{with_whole_part}|{decimal_mark}[0-9]{{1,60}}){_EXPONENT}"


_WITH_POINT = _number_pattern("[.]", _GROUP_SEPARATORS["point"])
_WITH_COMMA = _number_pattern(",", _GROUP_SEPARATORS["comma"])


class CleanNumbers(NamedTuple):
    """A column's numbers as machine numbers. An empty or invalid cell is null."""

    texts: pl.Series
    is_invalid: Mask


class _Interpretations(NamedTuple):
    """The ways in which each cell of a column could be a number.

    Attributes:
        bare: The cell without spaces, a peso sign or brackets.
        is_settled: It is read as it stands, whatever the table's decimal mark.
        fits_point: It is a number if the decimal mark is a point.
        fits_comma: It is a number if the decimal mark is a comma.
    """

    bare: pl.Series
    is_settled: pl.Series
    fits_point: pl.Series
    fits_comma: pl.Series


class NumberCleaner:
    """Rewrites one table's numbers as machine numbers, and remembers the table's decimal mark.

    Attributes:
        assumed_point: A number such as 1.234 was read with a decimal point in a file with
            semicolons, although nothing proved that the point is not separating thousands.
    """

    def __init__(self, decimal_flag: str | None, delimiter: str) -> None:
        """Start with no decimal mark seen. `delimiter` is empty unless the table is a text file."""
        self.assumed_point = False
        self._decimal_flag = decimal_flag
        self._delimiter = delimiter
        # A workbook's or Parquet file's own numbers have a point, whatever its text cells have.
        self._has_typed_cells = not delimiter
        self._marks_seen: set[str] = set()

    @property
    def accepts_machine_numbers(self) -> bool:
        """Whether a number such as 1.234 may be taken to have a decimal point."""
        return self._has_typed_cells or "comma" not in (self._decimal_flag, *self._marks_seen)

    def record_decimal_point(self, columns: Collection[pl.Series]) -> None:
        """Record that the table's decimal mark is a point, if these numbers are the first to tell.

        A later decimal comma is then an error. In a file with semicolons, 1.234 may also mean 1234,
        so `assumed_point` is set unless `--decimal` or some number rules that out.
        """
        if self._marks_seen or self._has_typed_cells or not _has_point(columns):
            return
        self._marks_seen.add("point")
        if self._delimiter == ";" and not self._decimal_flag:
            proofs = (column.str.contains(_SURELY_DECIMAL_POINT).any() for column in columns)
            self.assumed_point = not any(proofs)

    def clean(self, columns: Mapping[str, pl.Series]) -> dict[str, CleanNumbers]:
        """Clean all numeric columns of a chunk, since any of them may prove the decimal mark."""
        if self.accepts_machine_numbers and are_machine_numbers(columns.values()):
            cleaned = {
                name: CleanNumbers(cells, np.zeros(len(cells), bool))
                for name, cells in columns.items()
            }
        else:
            interpretations = {
                name: self._find_interpretations(cells) for name, cells in columns.items()
            }
            for column_readings in interpretations.values():
                self._record_proven_marks(column_readings)
            cleaned = {name: self._choose_reading(found) for name, found in interpretations.items()}
        self.record_decimal_point([numbers.texts for numbers in cleaned.values()])
        return cleaned

    def explain(self, cell: str) -> Diagnostic:
        """Say why `clean` found a cell invalid."""
        interpretations = self._find_interpretations(pl.Series([cell]))
        if not (interpretations.fits_point | interpretations.fits_comma).any():
            message = f"{cell!r:.60} is not a number"
            problem = Diagnostic("invalid_number", message, hint="write digits, such as -1234.50")
            return describe_error_cell(cell.strip()) or problem
        if self._decimal_flag:
            message = f"{cell!r:.60} does not fit --decimal {self._decimal_flag}"
            return Diagnostic("wrong_decimal_mark", message, hint="correct the cell or the flag")
        if len(self._marks_seen) > 1:
            message = f"the table mixes decimal points and commas, as in {cell!r:.60}"
            hint = "write every number with the same decimal mark"
            return Diagnostic("mixed_decimal_marks", message, hint=hint)
        marks = sorted(self._marks_seen) or ["point", "comma"]
        flags = [f"--decimal {mark}" for mark in marks]
        message = f"the decimal mark of {cell!r:.60} is unclear"
        hint = f"pass {' or '.join(flags)}"
        if marks == ["comma"]:
            hint = (
                "if its point separates thousands, pass --decimal comma; otherwise write it with a"
                " decimal comma, like the table's other numbers"
            )
        return Diagnostic("ambiguous_decimal_mark", message, hint=hint, values={"flags": flags})

    def _find_interpretations(self, cells: pl.Series) -> _Interpretations:
        """Test each cell as a number with a decimal point, and as one with a decimal comma."""
        bare = _strip_decorations(cells)
        fits_point = bare.str.contains(_WITH_POINT)
        fits_comma = bare.str.contains(_WITH_COMMA)
        if not self._has_typed_cells:
            return _Interpretations(bare, bare.str.contains(_WHOLE_NUMBER), fits_point, fits_comma)
        is_typed = cells.str.contains(_MACHINE_NUMBER)
        return _Interpretations(bare, is_typed, fits_point & ~is_typed, fits_comma & ~is_typed)

    def _record_proven_marks(self, interpretations: _Interpretations) -> None:
        """Remember a decimal mark if some cell is a number with that mark alone."""
        if (interpretations.fits_point & ~interpretations.fits_comma).any():
            self._marks_seen.add("point")
        if (interpretations.fits_comma & ~interpretations.fits_point).any():
            self._marks_seen.add("comma")

    def _choose_reading(self, interpretations: _Interpretations) -> CleanNumbers:
        """Read a column with the decimal mark that the flag gives or that the table has proved."""
        bare = interpretations.bare
        mark = self._decimal_flag or ("comma" if self._marks_seen == {"comma"} else "point")
        is_valid = interpretations.fits_point if mark == "point" else interpretations.fits_comma
        if not self._decimal_flag and self._marks_seen != {"point"}:
            # 1,234 needs another number to prove the mark. 1.234 is doubted only among commas.
            doubtful_separator = "." if mark == "comma" else ","
            fits_both = interpretations.fits_point & interpretations.fits_comma
            is_valid &= ~(fits_both & bare.str.contains(doubtful_separator, literal=True))
        digits = bare.str.replace_all(_GROUP_SEPARATORS[mark], "").str.replace(",", ".")
        texts = pl.select(
            pl.when(interpretations.is_settled).then(bare).when(is_valid).then(digits)
        )
        is_invalid = ~(interpretations.is_settled | is_valid)
        return CleanNumbers(texts.to_series(), is_invalid.fill_null(False).to_numpy())


def are_machine_numbers(columns: Collection[pl.Series]) -> bool:
    """Return whether every cell is empty or a number with no grouping and no decoration."""
    return all(column.str.contains(_MACHINE_NUMBER).all() for column in columns)


def _has_point(columns: Collection[pl.Series]) -> bool:
    """Return whether any cell has a point. The first cells usually tell."""
    for column in columns:
        if any("." in cell for cell in column.head(_SAMPLE_ROWS).to_list() if cell):
            return True
    return any(column.str.contains(".", literal=True).any() for column in columns)


def _strip_decorations(cells: pl.Series) -> pl.Series:
    """Remove spaces and peso signs, and write every negative number with a leading minus."""
    decorated_rows = (~cells.str.contains(_UNDECORATED)).arg_true()
    if decorated_rows.is_empty():
        return cells
    stripped = cells.gather(decorated_rows)
    for pattern, replacement in _DECORATIONS:
        stripped = stripped.str.replace_all(pattern, replacement)
    return cells.clone().scatter(decorated_rows, stripped.replace("", None))


def strip_percent_signs(cells: pl.Series) -> pl.Series:
    """Prepare percentages for `NumberCleaner`."""
    bare = cells.str.replace(r"([0-9])\s*%\s*$", "${1}")
    # No percentage is in the thousands, so the mark in 1,780 is decimal. A further zero proves it.
    return bare.str.replace(r"^\s*([0-9]{1,2}[.,][0-9]{3})\s*$", "${1}0")


def scale(number: str, power_of_ten: int) -> str:
    """Multiply a machine number by a power of ten, with no rounding."""
    if not power_of_ten:
        return number
    digits, _, exponent = number.lower().partition("e")
    return f"{digits}e{int(exponent or 0) + power_of_ten}"


def cast_millionths(cells: pl.Series, power_of_ten: int) -> Ints | None:
    """Return ordinary numbers times a power of ten as millionths, with MISSING for an empty cell.

    This is the quick way for a clean column. It returns None if any cell is not a plain number, or
    would have to be rounded. Polars rounds in its own way, so the cast keeps one more digit, and
    that digit must be zero.
    """
    decimals = cells.cast(pl.Decimal(18, _FIGURE_PLACES + power_of_ten + 1), strict=False)
    if decimals.null_count() > cells.null_count():
        return None
    # Eighteen digits fit in 64 bits, so the check for overflow can be skipped.
    integers = decimals.to_physical().cast(pl.Int64, wrap_numerical=True)
    has_empty_cells = integers.has_nulls()
    ten_millionths = (integers.fill_null(0) if has_empty_cells else integers).to_numpy()
    millionths: Ints = ten_millionths // 10
    if (millionths * 10 != ten_millionths).any():
        return None
    if has_empty_cells:
        millionths[integers.is_null().to_numpy()] = MISSING
    return millionths


def round_millionths(numbers: pl.Series, power_of_ten: int) -> Ints:
    """Return machine numbers times a power of ten as millionths, rounded half away from zero.

    An empty cell gives MISSING. A number too large for 64 bits gives one that is beyond any limit.
    """
    # The digit after the last kept one decides the rounding, so the others can be cut off.
    places = _FIGURE_PLACES + power_of_ten + 1
    truncated = numbers.str.extract(rf"^(-?[0-9]+(?:\.[0-9]{{1,{places}}})?)[0-9]*$")
    integers = truncated.cast(pl.Decimal(18, places), strict=False).to_physical().cast(pl.Int64)
    ten_millionths = integers.fill_null(0).to_numpy()
    millionths: Ints = (np.abs(ten_millionths) + _HALF) // 10 * np.sign(ten_millionths)
    # The rest are empty, have an exponent or are very large.
    other_rows = np.flatnonzero(integers.is_null().to_numpy())
    others = EncodedTexts.encode(numbers.gather(other_rows))
    millionths[other_rows] = others.spread([_round(text, power_of_ten) for text in others.texts])
    return millionths


def _round(number: str | None, power_of_ten: int) -> int:
    """Return one machine number times a power of ten as millionths, clamped to fit 64 bits."""
    if number is None:
        return MISSING
    millionths = Quantity.parse(scale(number, power_of_ten)).units
    return max(-_TOO_LARGE, min(_TOO_LARGE, millionths))
