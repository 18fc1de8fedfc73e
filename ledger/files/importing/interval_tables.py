"""Turns tables of interval rows into messages."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from ledger.files.layouts.fields import spelling
from ledger.files.parsing import directions
from ledger.files.parsing.table import Table
from ledger.files.parsing.timing import check_month_jumps, timed
from ledger.files.parsing.values import MAX_LISTED
from ledger.messages.inbound import Message, message_of
from ledger.messages.origin import Origin
from ledger.messages.row_parser import parse_rows
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind, Rows

MAX_TABLE_ROWS = 20_000_000  # a table is held whole, and a national month has 11 million


def interval_messages(table: Table, kind: RowKind) -> list[Message]:
    """One message, or one for each revision where a column gives them."""
    parts: dict[int, list[Rows]] = defaultdict(list)
    for chunk in _as_messages_have_them(table, kind):
        chunk = chunk.with_columns(
            pl.col(name).str.replace_all("\n", ",") for name in kind.sets if name in chunk
        )
        groups = (
            chunk.partition_by("revision", as_dict=True)
            if "revision" in chunk
            else {(None,): chunk}
        )
        for (revision,), some in groups.items():
            parts[int(revision or table.options.revision)].append(
                rows_of(table, kind, some.to_dict())
            )
    messages = [
        message(table, Rows.joined(parts.pop(revision)), revision) for revision in sorted(parts)
    ]
    table.problems.check()
    for each in messages if table.shape.usual else ():
        assert each.rows is not None
        check_month_jumps(each.rows.interval * 5, table)
    return messages


def _notice_loose_headers(table: Table, chunk: pl.DataFrame) -> None:
    """The first release left these unread, so a table may use them for a contract's number or its term."""
    meanings = {}
    if spelling(header := table.header_of("minutes")) == "duration":
        meanings[header] = "the row's length in minutes"
    if spelling(header := table.header_of("reference")) == "reference":
        parties = {
            each for name in ("seller", "buyer") if name in chunk for each in chunk[name].unique()
        }
        if not {*chunk["reference"].unique().drop_nulls()} <= parties:
            meanings[header] = "the reference node, which needs a price"
    for header, meaning in meanings.items():
        table.notify_once(
            f"`{header}` is read as {meaning}; if it is not that, give --column '{header}='"
        )


def _as_messages_have_them(table: Table, kind: RowKind) -> Iterator[pl.DataFrame]:
    """Most tables go a chunk at a time. Any other shape is worked out from the whole table."""
    shape, options = table.shape, table.options
    chunks = (_completed(table, chunk) for chunk in table.chunks(MAX_TABLE_ROWS))
    loads = bool(options.loads) and kind in (READINGS, SCHEDULES)
    lengths = shape.minutes or options.minutes or shape.times == "start" or table.header_of("start")
    if shape.usual and not (kind is METER_DATA or loads or lengths or table.header_of("direction")):
        yield from chunks
        return
    if not (some := [*chunks]):
        return
    frame = pl.concat(some)
    names = [name for name in (*kind.ids, "direction", "revision") if name in frame]
    series = (
        frame.with_row_index()
        .select(pl.col("index").first().over(names).cast(pl.Int64))["index"]
        .to_numpy()
    )
    frame = timed(table, kind, frame, series)
    if shape.in_megawatts:
        frame = directions.as_energy(table, kind, frame)
    if kind is READINGS:
        frame = directions.without_provenance(table, frame)
    if "direction" in frame:
        frame = directions.with_directions(table, kind, frame)
    elif loads:
        frame = directions.with_loads_negative(table, frame)
    if kind is METER_DATA:
        frame = _without_empty_rows(table, frame)
    yield from [frame] * bool(frame.height)


def _completed(table: Table, chunk: pl.DataFrame) -> pl.DataFrame:
    _notice_loose_headers(table, chunk)
    if "buyer" in chunk and "buyer_participant" in chunk:  # the resource says more than its owner
        table.buyers.update(chunk.select("buyer", "buyer_participant").drop_nulls().unique().rows())
        return chunk.with_columns(pl.when(pl.col("buyer").is_null()).then("buyer_participant"))
    return chunk.rename({"scheduled_mwh": "mwh"}, strict=False)


def _without_empty_rows(table: Table, frame: pl.DataFrame) -> pl.DataFrame:
    """A meter may lack a channel. A row with neither measured nothing, which is not the same as zero."""
    channels = [name for name in METER_DATA.figures if name in frame]
    empty = pl.all_horizontal(pl.col(channels).is_null())
    if len(lines := frame.filter(empty)["line"]):
        table.notify(
            f"rows with no kWh ({len(lines):,}, from row {lines[0]}) are left out, and so are gaps"
        )
        frame = frame.filter(~empty)
    for name in () if table.header_of("direction") else channels:
        blank = pl.col(name).is_null()
        if len(lines := frame.filter(blank & ~blank.all().over("meter"))["line"]):
            table.notify(
                f"empty cells of `{table.header_of(name)}` ({len(lines):,}, from row {lines[0]}) count as zero"
            )
    return frame


def rows_of(table: Table, kind: RowKind, columns: Mapping[str, pl.Series]) -> Rows:
    line = columns["line"].to_numpy()
    rows, problems = parse_rows(kind, columns, line)
    for problem in problems[: MAX_LISTED + 1]:
        table.blame(int(line[problem.row]), problem.field, problem.cause)
    return rows


def source_of(table: Table) -> str:
    return "iemop" if table.layout.operator else "table"


def named(kind: str, digest: int) -> str:
    """An id from what a message says and its revision, so that no way of saving a file makes it new."""
    return f"{kind}-{digest:016x}"


def message(table: Table, rows: Rows, revision: int) -> Message:
    _check_repeats(table, rows)
    made = message_of(rows, source_of(table), "", Origin(table.name), revision)
    made.id = named(rows.kind.name, made.digest)
    return made


def _check_repeats(table: Table, rows: Rows) -> None:
    """Two rows that disagree would hold the run. Rows are never added up."""
    key = rows.key
    if len(set(rows.keys)) < len(rows.keys):  # a flow may be written both ways
        key = np.unique(rows.keys, return_inverse=True)[1][key]
    place = rows.interval * len(rows.keys) + key
    if (place[1:] > place[:-1]).all():
        return
    order = np.argsort(place, kind="stable")
    place = place[order]
    twins = np.flatnonzero(place[1:] == place[:-1])
    first, second = order[twins], order[twins + 1]
    differ = np.zeros(len(twins), bool)
    for values in rows.values.values():
        differ |= values[first] != values[second]
    assert rows.line is not None
    same = f"the same {', '.join(rows.kind.key)} and interval"
    for earlier, later in zip(
        rows.line[first[differ][: MAX_LISTED + 1]], rows.line[second[differ]], strict=False
    ):
        table.blame(
            int(later), "", f"row {earlier} has {same}, with other values; keep one of them"
        )
    if len(twins) and not differ.any():
        example = f"row {rows.line[second[0]]} repeats row {rows.line[first[0]]}"
        table.notify(
            f"{rows.kind.name}: {example}; repeats ({len(twins):,}) count once and are not added up"
        )
