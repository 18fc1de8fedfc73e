"""Reads the operator's result files and meter files several at a time, where they are just as published.

A month is thousands of small files, and a call of Polars costs more than a small file's rows. Anything at all
unusual is left to `Table`, which alone explains a problem; both give the same messages.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.errors import LedgerError
from ledger.files.formats.sheets import Heading
from ledger.files.importing.interval_tables import named
from ledger.files.layouts import iemop
from ledger.files.layouts.catalog import LAYOUTS
from ledger.files.layouts.fields import Layout, spelling
from ledger.files.layouts.headers import candidates
from ledger.files.parsing import times, timing
from ledger.messages.codec import MAX_FIGURE
from ledger.messages.inbound import Message, message_of
from ledger.messages.origin import Origin
from ledger.messages.rows import FLAGS, METER_DATA, PRICES, Rows
from ledger.rules.arrays import MISSING, Ints

_PLAIN_ID = re.compile(r"(?i)(?!.*total|eof$|sei[nl]$)[a-z0-9][\w.-]{0,99}", re.ASCII)
_PLAIN_TIME = re.compile(r"(\d\d?/\d\d?/\d{4}|\d{4}-\d\d-\d\d)( [\d:]+( [AP]M)?)?")
_EOF = re.compile(rb"\r?\nEOF,*\s*\Z")
_METER_HEADER = re.compile(rb"SEI[LN],B?DATE,TIME,")


class File(NamedTuple):
    name: str
    content: bytes


class _Unusual(ValueError):
    pass


class _Columns:
    """Of several files with one header, end to end."""

    def __init__(
        self,
        header: bytes,
        bodies: Sequence[memoryview],
        positions: dict[str, int],
        figures: set[str],
    ) -> None:
        width = header.rstrip(b",").count(b",") + 1
        names = {n: name for name, n in positions.items()} | {width: "beyond", width + 1: "further"}
        top = ",".join(names.get(n, str(n)) for n in range(width + 2)).encode()
        self._frame = pl.read_csv(
            b"\n".join([top, *bodies]),
            columns=sorted(names),
            quote_char=None,
            infer_schema=False,
            # Polars rounds in its own way, so a seventh decimal must show that ours has nothing to do.
            schema_overrides=dict.fromkeys(figures, pl.Decimal(18, 7)),
            truncate_ragged_lines=True,
        )
        counts = [
            np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n")) + 1 for body in bodies
        ]
        self.files = [slice(*ends) for ends in pairwise([0, *np.cumsum(counts).tolist()])]
        if (
            self._frame.height != sum(counts)
            or self._frame["beyond"].count()
            or self._frame["further"].count()
        ):
            raise _Unusual

    def figure(self, name: str) -> Ints:
        """In millionths, and MISSING where empty."""
        tenths = self._frame[name].to_physical().cast(pl.Int64)
        given = tenths.fill_null(0).to_numpy() if tenths.has_nulls() else tenths.to_numpy()
        units: Ints = given // 10
        if (units * 10 != given).any() or max(units.max(), -units.min()) >= MAX_FIGURE * 10**6:
            raise _Unusual
        return (
            np.where(tenths.is_null().to_numpy(), MISSING, units) if tenths.has_nulls() else units
        )

    def distinct(self, name: str) -> tuple[list[str], Ints]:
        """The texts, and each row's index into them. An absent column is empty."""
        if name not in self._frame or not self._frame[name].count():
            return [""], np.zeros(self._frame.height, np.int64)
        cells = (
            self._frame[name].fill_null("") if self._frame[name].has_nulls() else self._frame[name]
        )
        lengths = None
        if cells[0] == cells[min(1, len(cells) - 1)]:  # it comes in runs, most likely
            lengths, cells = cells.rle().struct.unnest().get_columns()
        texts = cells.unique(maintain_order=True)
        index = cells.cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)
        return texts.to_list(), index if lengths is None else index.repeat(lengths.to_numpy())

    def read(self, name: str, read: Callable[[str], int]) -> Ints:
        texts, index = self.distinct(name)
        return np.array([*map(read, texts)], np.int64).take(index)

    def ids(self, name: str) -> tuple[list[str], Ints]:
        texts, index = self.distinct(name)
        if not all(map(_is_plain_id, texts)):
            raise _Unusual
        return texts, index


def read_together(files: Sequence[File], revision: int) -> Iterator[list[Message] | None]:
    """Each file's messages, or None where it must be read by itself."""
    for header, group in groupby(
        files, lambda file: re.split(rb"[\r\n]", file.content[:1000], maxsplit=1)[0]
    ):
        some = [*group]
        try:
            yield from [
                *(_meters if _METER_HEADER.match(header) else _results)(header, some, revision)
            ]
        except (ValueError, LedgerError, pl.exceptions.PolarsError):
            yield from [None] * len(some)


@lru_cache(16)
def _positions(header: bytes, layout: Layout) -> dict[str, int]:
    """Where each field is, if the header has nothing but the layout's own columns, each once."""
    heading = Heading(1, header.decode("ascii").split(","))
    meter = {1: "", 2: "interval_end"} if _METER_HEADER.match(header) else {}
    for match in candidates(heading.renamed(meter), (layout,)):
        positions = {each.field.name: each.position for each in match.found if not each.power}
        usual = len(positions) == len(match.found) and not {"minutes", "revision"} & {*positions}
        if usual and not (
            match.missing or match.extra or "mkttype" in map(spelling, heading.cells)
        ):
            return positions
    raise _Unusual


def _body(content: bytes, header: bytes, end: int) -> memoryview:
    if not content.isascii() or b'"' in content:
        raise _Unusual
    return memoryview(content)[content.index(b"\n", len(header), len(header) + 2) + 1 : end]


def _results(header: bytes, files: list[File], revision: int) -> Iterator[list[Message] | None]:
    positions, bodies = _positions(header, iemop.RESULTS), []
    for _, content in files:
        if not (eof := _EOF.search(content, max(len(content) - 100, 0))):
            raise _Unusual
        bodies.append(_body(content, header, eof.start()))
    columns = _Columns(header, bodies, positions, {"price", "loss", "congestion", "mw"})
    values = {name: columns.figure(name) for name in ("price", "loss", "congestion", "mw")}
    if min(each.min() for each in values.values()) == MISSING:
        raise _Unusual
    mw = values.pop("mw")
    values |= {
        "ex_ante": np.full(len(mw), MISSING),
        "flag": columns.read("flag", lambda text: FLAGS.index(text or "OK")),
    }
    resources, key = columns.ids("resource")
    interval, region = (
        columns.read("interval_end", _interval),
        columns.read("region", iemop.REGIONS.index),
    )
    for file, rows in zip(files, columns.files, strict=True):
        own = {name: column[rows] for name, column in values.items()}
        prices = Rows(PRICES, resources, key[rows], interval[rows], own, _lines(rows))
        place = prices.interval * len(resources) + prices.key
        if not ((place[1:] > place[:-1]).all() or np.diff(np.sort(place)).all()):
            yield None
            continue
        iemop.check_dates(file.name, prices)
        latest = np.full(len(resources), -1)
        latest[prices.key] = region[rows]
        regions = {
            resources[n]: iemop.REGIONS[at] for n, at in enumerate(latest.tolist()) if at >= 0
        }
        tables = (
            _message(each, "iemop", file, revision)
            for each in (prices, iemop.schedules(prices, mw[rows]))
        )
        yield [iemop.observed(regions, file.name, revision), *tables]


def _meters(header: bytes, files: list[File], revision: int) -> Iterator[list[Message] | None]:
    positions = _positions(header, LAYOUTS["meter-data"]) | {"day": 1}
    contents = [
        content if b"\n" in content else content.replace(b"\r", b"\n") for _, content in files
    ]
    bodies = [_body(content, header, len(content.rstrip(b"\r\n"))) for content in contents]
    for content in contents:
        lines = content.rstrip(b"\r\n").count(b"\n") + 1
        if content.count(b",") > lines * header.count(
            b","
        ):  # an unquoted 1,200 may have shifted a row
            raise _Unusual
    channels = [name for name in METER_DATA.figures if name in positions]
    columns = _Columns(header, bodies, positions, {*channels})
    meters, meter = columns.ids("meter")
    days, clocks = columns.read("day", _day), columns.read("interval_end", _clock)
    estimated, kwh = (
        columns.read("estimated", ("", "E").index),
        {name: columns.figure(name) for name in channels},
    )
    for file, rows in zip(files, columns.files, strict=True):
        zeros = np.zeros(rows.stop - rows.start, np.int64)
        ends = timing.with_midnights_placed(days[rows], clocks[rows], zeros)
        given = {
            name: column[rows] for name, column in kwh.items() if column[rows].max() != MISSING
        }
        steps = np.diff(ends)
        in_order = (
            len(steps)
            and steps.min() > 0
            and steps.max() < times.DAY
            and not timing.may_be_starts(ends)
        )
        usual = in_order and given and min(each.min() for each in given.values()) >= 0
        if not (
            usual
            and (meter[rows] == meter[rows.start]).all()
            and (minutes := timing.length_of(ends))
        ):
            yield None
            continue
        values = dict.fromkeys(METER_DATA.figures, zeros) | given
        values |= {"estimated": estimated[rows], "minutes": zeros + minutes}
        data = Rows(METER_DATA, [meters[meter[rows.start]]], zeros, ends // 5, values, _lines(rows))
        yield [_message(data, "table", file, revision)]


def _lines(rows: slice) -> Ints:
    return np.arange(2, rows.stop - rows.start + 2)


def _message(rows: Rows, source: str, file: File, revision: int) -> Message:
    made = message_of(rows, source, "", Origin(file.name), revision)
    made.id = named(rows.kind.name, made.digest)
    return made


@lru_cache(2**14)
def _is_plain_id(text: str) -> bool:
    return bool(_PLAIN_ID.fullmatch(text))


def _interval(text: str) -> int:
    if not _PLAIN_TIME.fullmatch(text):
        raise _Unusual
    steps, rest = divmod(timing.instant_of(times.moment(text, "month-first").isoformat()), 5)
    if rest:
        raise _Unusual
    return steps


@lru_cache(2**10)
def _day(text: str) -> int:
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        raise _Unusual
    return _interval(text) * 5


def _clock(text: str) -> int:
    if ":" not in text:
        raise _Unusual
    return times.clock(text)
