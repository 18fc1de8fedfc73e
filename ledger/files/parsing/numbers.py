"""Numbers as people and spreadsheets write them, turned into exact text and millionths, a column at a time."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from ledger.rules.money import MILLION, Quantity

# Takes a column's name, which of its rows are wrong, and the cause, in which {} stands for the cell.
Blame = Callable[[str, pl.Series, str], None]

_EXPONENT = r"(?:[eE][+-]?[0-9]{1,2})?$"
_SIGNS = (
    (r"[\s\u200b\ufeff]+", " "),
    (r"[−–]", "-"),
    (
        r"(?i)^ ?(?:₱|php|p)? ?-(?: |\?\?)+$|^ ?(?:₱|php) ?-$|^ -$",
        "0",
    ),  # the accounting format's padded dash
    (r"^ ?'? ?| $", ""),
    (r"(?i)^([-+(]?) ?(?:₱|php|p) ?|(?: ?(?:₱|php))(\)?)$", "${1}${2}"),
    (r"^\( ?([0-9.,].*?) ?\)$|^([0-9.,].*?) ?-$|^- ([0-9.,].*)$", "-${1}${2}${3}"),
    (r"^\+([0-9.,])", "${1}"),
)


def _written_with(mark: str, groups: str) -> str:
    whole = rf"(?:[0-9]{{1,40}}|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}}){{1,9}})"
    return rf"^-?(?:{whole}(?:[{mark}][0-9]{{0,60}})?|[{mark}][0-9]{{1,60}}){_EXPONENT}"


_WRITTEN = {"point": _written_with(".", ", '\u2019"), "comma": _written_with(",", ". '\u2019")}
_MACHINE = rf"^-?[0-9]{{1,40}}(?:\.[0-9]{{1,60}})?{_EXPONENT}"


class Numbers:
    """Reads one table's numbers, and remembers which decimal mark they have shown."""

    def __init__(self, mark: str | None, delimiter: str) -> None:
        self.given = mark
        self.delimiter = delimiter
        self.typed = (
            not delimiter
        )  # Excel's and Parquet's own numbers have a point, whatever text cells have
        self.shown: set[str] = set()
        self.assumed = False  # 1.234 was read among semicolons, with nothing to show the mark

    @property
    def _may_have_points(self) -> bool:
        return self.typed or "comma" not in (self.given, *self.shown)

    def plain(self, columns: Mapping[str, pl.Series], limit: int) -> dict[str, pl.Series] | None:
        """The millionths of columns that are all plain numbers within the limit, as in a clean file."""
        if not self._may_have_points:
            return None
        read = {}
        for name, cells in columns.items():
            # Polars rounds in its own way, so a seventh decimal must show that ours has nothing to do.
            tenths = cells.cast(pl.Decimal(18, 7), strict=False).to_physical().cast(pl.Int64)
            if tenths.null_count() > cells.null_count():
                return None
            given = (tenths.drop_nulls() if tenths.has_nulls() else tenths).to_numpy()
            if (given // 10 * 10 != given).any() or int(
                np.abs(given).max(initial=0)
            ) >= limit * 10**7:
                return None
            read[name] = tenths // 10 if tenths.has_nulls() else pl.Series(name, given // 10)
        self._took_points(columns)
        return read

    def _took_points(self, columns: Mapping[str, pl.Series]) -> None:
        """Once a point has been read as the decimal mark, a later decimal comma is a contradiction."""

        def any_has(pattern: str) -> bool:
            parts = (part for column in columns.values() for part in (column.head(100), column))
            return any(part.str.contains(pattern).any() for part in parts)

        if not (self.shown or self.typed) and any_has(r"\."):
            self.shown.add("point")
            proof = r"\.(?:[0-9]{0,2}|[0-9]{4,})$|^-?(?:0|[0-9]{4,})\."
            self.assumed = self.delimiter == ";" and not self.given and not any_has(proof)

    def exact(self, columns: Mapping[str, pl.Series], blame: Blame) -> dict[str, pl.Series]:
        """Each number as `Quantity.parse` reads it, and null where it is empty or wrong."""
        if self._may_have_points and all(
            column.str.contains(_MACHINE).all() for column in columns.values()
        ):
            self._took_points(columns)
            return dict(columns)
        bare = {name: _bare(column) for name, column in columns.items()}
        fits = {
            name: {mark: column.str.contains(pattern) for mark, pattern in _WRITTEN.items()}
            for name, column in bare.items()
        }
        own = {
            name: column.str.contains(_MACHINE)
            if self.typed
            else bare[name].str.contains(r"^-?[0-9]{1,40}$")
            for name, column in columns.items()
        }
        for name, fit in fits.items():
            if self.typed:
                fit["point"], fit["comma"] = fit["point"] & ~own[name], fit["comma"] & ~own[name]
            self.shown |= {
                mark for mark in fit if (fit[mark] & ~(fit["point"] & fit["comma"])).any()
            }
        results = {
            name: self._read(name, bare[name], own[name], fits[name], blame) for name in columns
        }
        self._took_points(results)
        return results

    def _read(
        self, name: str, column: pl.Series, own: pl.Series, fit: dict[str, pl.Series], blame: Blame
    ) -> pl.Series:
        """`own` are the cells that need no mark to be known: whole numbers, and a workbook's own."""
        mark = self.given or ("comma" if self.shown == {"comma"} else "point")
        neither = ~(own | fit["point"] | fit["comma"])
        blame(name, neither, "{} is not a number; write digits, such as -1234.50")
        good = own | fit[mark]
        if self.given:
            blame(
                name,
                ~good & ~neither,
                f"{{}} does not fit --decimal {mark}; correct the one or the other",
            )
        else:
            # 1,234 needs another number to show the mark. 1.234 is doubted only among decimal commas.
            doubtful = "[.]" if mark == "comma" else None if self.shown == {"point"} else ","
            if doubtful:
                good &= own | ~column.str.contains(doubtful) | ~(fit["point"] & fit["comma"])
            cause = (
                "the table mixes decimal marks"
                if len(self.shown) > 1
                else "the decimal mark is unclear"
            )
            blame(
                name, ~good & ~neither, f"{cause} at {{}}; give --decimal point or --decimal comma"
            )
        digits = column.str.replace_all(
            "[, '\u2019]" if mark == "point" else "[. '\u2019]", ""
        ).str.replace(",", ".")
        return pl.select(pl.when(own).then(column).when(good).then(digits)).to_series()


def _bare(column: pl.Series) -> pl.Series:
    """Without spaces around it or a peso sign, and with a leading minus for any way of writing one."""
    if column.str.contains(r"^-?[0-9][0-9.,]*$").all():
        return column
    for pattern, replacement in _SIGNS:
        column = column.str.replace_all(pattern, replacement)
    return column.replace("", None)


def scaled(text: str, power: int) -> str:
    """The number times a power of ten, with no rounding."""
    digits, _, exponent = text.lower().partition("e")
    return f"{digits}e{int(exponent or 0) + power}" if power else text


def millionths(name: str, column: pl.Series, power: int, limit: int, blame: Blame) -> pl.Series:
    """Exact text times a power of ten, rounded once, half away from zero."""
    places = 6 + power + 1  # the one further digit decides the rounding
    cell = pl.col(column.name)
    cut = cell.str.head(cell.str.find(".", literal=True).fill_null(20) + places + 1)
    usual = pl.when(cell.str.contains(r"^-?[0-9]{1,20}(?:\.[0-9]+)?$")).then(cut)
    tenths = column.to_frame().select(usual.cast(pl.Decimal(38, places)).to_physical())
    units = tenths.select((pl.first().abs() + 5) // 10 * pl.first().sign()).to_series()
    top = limit * MILLION
    if len(odd := (units.is_null() & column.is_not_null()).arg_true()):
        read = (Quantity.parse(scaled(text, power)).units for text in column.gather(odd))
        units = units.scatter(
            odd, pl.Series([max(-top, min(top, value)) for value in read], dtype=pl.Int128)
        )
    beyond = (units.abs() >= top).fill_null(False)
    blame(name, beyond, f"{{}} is beyond the limit of {limit:,}; check the unit")
    return pl.select(pl.when(~beyond).then(units)).to_series().cast(pl.Int64)
