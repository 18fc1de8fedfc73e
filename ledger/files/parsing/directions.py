"""Gives energy the ledger's sign and unit, where a table tells its direction or its size in another way."""

import re
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

import polars as pl

from ledger.errors import LedgerError
from ledger.files.layouts.fields import spelling
from ledger.files.parsing.values import MAX_LISTED
from ledger.messages.rows import METER_DATA, RowKind

if TYPE_CHECKING:
    from ledger.files.parsing.table import Table

_WORDS = {
    "injection": ("injection", "injected", "inj", "generation", "export", "exported", "exp"),
    "withdrawal": ("withdrawal", "withdrawn", "consumption", "import", "imported", "imp"),
    "delivered": ("delivered", "del", "d"),
    "received": ("received", "rec", "r"),
}
_MEANT = {word: meant for meant, words in _WORDS.items() for word in words}
DIRECTION = "(flow|energy)?direction|dir|channel|delrec|importexport"  # a pattern for the spelling of a header
_OPPOSITE = {"withdrawal": "injection", "injection": "withdrawal"}
_CHANNELS = {"delivered": "delivered_kwh", "received": "received_kwh"}


def _meant(text: str) -> str | None:
    return _MEANT.get(spelling(text).removeprefix("kwh").removesuffix("kwh"))


def is_direction(text: str) -> bool:
    return _meant(text) is not None


def as_energy(table: "Table", kind: RowKind, frame: pl.DataFrame) -> pl.DataFrame:
    """Mean power times the row's length, rounded half away from zero."""
    table.notify("its figures are read as each row's mean power, and turned into energy")
    figures = [pl.col(name) for name in kind.figures if name in frame]
    return frame.with_columns(
        (each.abs() * pl.col("minutes") + 30) // 60 * each.sign() for each in figures
    )


def with_loads_negative(table: "Table", frame: pl.DataFrame) -> pl.DataFrame:
    resources, loads = frame["resource"].unique().to_list(), set()
    for pattern in (part.strip() for given in table.options.loads for part in given.split(",")):
        named = {each for each in resources if each == pattern or fnmatchcase(each, pattern)}
        if not named:
            table.notify(f"--loads {pattern} names none of its resources")
        loads |= named
    is_load = pl.col("resource").is_in([*loads])
    theirs = frame.filter(is_load)["mwh"]
    if (theirs < 0).any() and not (theirs > 0).any():
        raise LedgerError("its loads are negative already; leave out --loads")
    ranges = frame.filter(is_load).group_by("resource").agg(low=pl.min("mwh"), high=pl.max("mwh"))
    if negative := sorted(ranges.filter(pl.col("low") < 0, pl.col("high") <= 0)["resource"]):
        table.notify(
            f"--loads turns the negative readings of {', '.join(negative):.200} into injection"
        )
    return frame.with_columns(pl.when(is_load).then(-pl.col("mwh")).otherwise("mwh").alias("mwh"))


def with_directions(table: "Table", kind: RowKind, frame: pl.DataFrame) -> pl.DataFrame:
    """A row for each interval, from one for each direction."""
    words = {text: _meant(text) for text in frame["direction"].unique().drop_nulls()}
    frame = frame.with_columns(
        meant=pl.col("direction").replace_strict(words, return_dtype=pl.String)
    )
    header = table.header_of("direction")
    for line, text in (
        frame.filter(pl.col("meant").is_null())["line", "direction"].head(MAX_LISTED + 1).rows()
    ):
        cause = f"{text or ''!r:.60} is not a direction; write injection or withdrawal, or delivered or received"
        table.blame(
            line, "direction", f"{cause}. If the column changes nothing, give --column '{header}='"
        )
    table.problems.check()
    frame = _in_channels(table, frame) if kind is METER_DATA else _signed(table, frame)
    # Two rows of one direction stay apart, so that they are seen as the repeat that they are.
    row = [name for name in (*kind.key, "interval_end", "minutes", "revision") if name in frame]
    sums = (pl.when(pl.col(name).count() > 0).then(pl.col(name).sum()) for name in kind.figures)
    flags = ((pl.col(name) == "true").any() for name in kind.booleans if name in frame)
    nth = pl.int_range(pl.len()).over(*row, "meant").alias("nth")
    return (
        frame.with_columns(nth)
        .group_by(*row, "nth", maintain_order=True)
        .agg(pl.col("line").first(), *sums, *flags)
    )


def _in_channels(table: "Table", frame: pl.DataFrame) -> pl.DataFrame:
    (figure,) = (pl.col(name) for name in METER_DATA.figures if name in frame)
    delivered = (
        table.options.delivered or "withdrawal"
    )  # as a registration has it, unless it says otherwise
    meant = pl.col("meant").replace({delivered: "delivered", _OPPOSITE[delivered]: "received"})
    return frame.with_columns(
        pl.when(meant == word).then(figure).alias(name) for word, name in _CHANNELS.items()
    )


def without_provenance(table: "Table", frame: pl.DataFrame) -> pl.DataFrame:
    """Under a header such as `source`, `import` in every row may only say how the data came."""
    found = table.shape.match.of("direction")
    if not found or re.fullmatch(DIRECTION, spelling(table.shape.heading.names[found.position])):
        return frame
    word, *others = {spelling(cell or "") for cell in frame["direction"].unique()}
    if others or not re.fullmatch("(im|ex)port(ed)?", word):
        return frame
    if word.startswith("im") and not table.options.loads and not (frame["mwh"] < 0).any():
        raise LedgerError(
            f"the column `{found.header}` says {word!r} in every row, which may mean withdrawal; if so, give"
            f" --column '{found.header}=direction', and if not, --column '{found.header}='"
        )
    table.notify(f"columns not read: {found.header}")
    return frame.drop("direction")


def _signed(table: "Table", frame: pl.DataFrame) -> pl.DataFrame:
    header, has_signs = table.header_of("direction"), (frame["mwh"] < 0).any()
    delivered = table.options.delivered or "withdrawal"
    meant = frame["meant"].replace({"delivered": delivered, "received": _OPPOSITE[delivered]})
    withdrawn = meant == "withdrawal"
    against = (withdrawn & (frame["mwh"] > 0)) | (~withdrawn & (frame["mwh"] < 0))
    if (
        not table.options.delivered
        and frame["meant"].is_in([*_CHANNELS]).any()
        and (not has_signs or against.any())
    ):
        raise LedgerError(
            f"the column `{header}` marks rows as delivered or received, and does not say to whom; give --delivered"
            " injection if delivered energy goes to the grid, or --delivered withdrawal if it comes from it"
        )
    for line in frame["line"].filter(against).head(MAX_LISTED + 1) if has_signs else ():
        cause = f"its sign contradicts `{header}`; give no signs, or withdrawal as negative"
        table.blame(
            line, "mwh", f"{cause}. If the column changes nothing, give --column '{header}='"
        )
    table.problems.check()
    if not has_signs and withdrawn.any():
        table.notify(f"the rows that `{header}` marks as withdrawal are made negative")
    size = pl.col("mwh").abs()
    return frame.with_columns(pl.when(withdrawn).then(-size).otherwise(size).alias("mwh"))
