"""Read a table of intervals, in any of its shapes, as checked `Rows`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ledger.diagnostics import Diagnostic, plural
from ledger.files import times
from ledger.files.layouts.fields import normalize
from ledger.files.layouts.header import locate
from ledger.files.options import column_flag
from ledger.files.parsing import directions
from ledger.files.parsing.chunks import TypedChunk
from ledger.files.parsing.problems import MAX_COLLECTED
from ledger.files.parsing.registers import check_no_register
from ledger.files.parsing.series import group_into_series
from ledger.files.parsing.table import Table
from ledger.files.parsing.timing import RowTimer
from ledger.messages.encoded import EncodedTexts
from ledger.messages.row_parser import build_rows
from ledger.messages.rows import METER_DATA, READINGS, SCHEDULES, RowKind, Rows
from ledger.rules.arrays import MISSING, Ints, Mask
from ledger.rules.calendar import SLOT_MINUTES

# A table is held in memory whole. A national month has 11 million rows.
MAX_INTERVAL_ROWS = 20_000_000

_MINUTES_PER_HOUR = 60


@dataclass(frozen=True)
class IntervalTable:
    """The rows of a table of intervals.

    Attributes:
        rows_by_revision: One entry, unless a column gives several revisions. It is sorted.
        buyers: Each pair of resource and participant that a contract names as its buyer.
    """

    rows_by_revision: dict[int, Rows]
    buyers: set[tuple[str, str]]


class _GrowingColumn:
    """A column of integers that is built from parts.

    It takes no memory while its values are all equal, as they are in a field that a table lacks.
    """

    def __init__(self) -> None:
        self._repeated_value = 0
        self._repeat_count = 0
        # Unlike a NumPy array, a bytearray can grow in place.
        self._buffer = bytearray()

    def append(self, values: Ints) -> None:
        """Add values at the end. The first one that differs moves all of them into the buffer."""
        if not self._buffer:
            if len(values) and not self._repeat_count:
                self._repeated_value = int(values[0])
            if (values == self._repeated_value).all():
                self._repeat_count += len(values)
                return
            self._buffer = bytearray(self.to_array().tobytes())
        self._buffer += np.ascontiguousarray(values, np.int64).data

    def to_array(self) -> Ints:
        """Return all the values without copying them. The array may be read-only."""
        if self._buffer:
            return np.frombuffer(self._buffer, np.int64)
        return np.broadcast_to(np.int64(self._repeated_value), self._repeat_count)


class _RowCollector:
    """Joins the parts of a table as they are read, so that its rows are never in memory twice."""

    def __init__(self, first_part: Rows) -> None:
        self._first_part = first_part
        self._key_indexes: dict[str, int] = {}
        self._columns: dict[str, _GrowingColumn] = defaultdict(_GrowingColumn)

    def append(self, part: Rows) -> None:
        """Add rows after the earlier ones. A table of only one part is never copied."""
        if not self._columns:
            self._copy_to_columns(self._first_part)
        self._copy_to_columns(part)

    def finish(self) -> Rows:
        """Return all the rows, with the keys of all parts in one list."""
        if not self._columns:
            return self._first_part
        columns = {name: column.to_array() for name, column in self._columns.items()}
        return replace(
            self._first_part,
            keys=list(self._key_indexes),
            key=columns["key"],
            interval=columns["interval"],
            values={name: columns[name] for name in self._first_part.values},
            line=columns["line"],
        )

    def _copy_to_columns(self, part: Rows) -> None:
        """Append some rows to the columns, numbering their keys as in all parts."""
        indexes = [self._key_indexes.setdefault(key, len(self._key_indexes)) for key in part.keys]
        key = np.array(indexes, np.int64).take(part.key)
        assert part.line is not None
        columns = {"key": key, "interval": part.interval, "line": part.line, **part.values}
        for name, values in columns.items():
            self._columns[name].append(values)


def read_interval_table(table: Table, kind: RowKind) -> IntervalTable:
    """Read all rows. Raises LedgerError if any row has a problem."""
    collectors: dict[int, _RowCollector] = {}
    buyers: set[tuple[str, str]] = set()
    for chunk in _read_as_message_rows(table, kind):
        _notify_loosely_named_columns(table, chunk)
        if {"buyer", "buyer_participant"} <= chunk.texts.keys():
            buyers |= _find_buyer_pairs(chunk)
            chunk = _prefer_buyer_resource(chunk)
        for revision, revision_chunk in _split_by_revision(chunk, table.options.revision):
            rows = check_rows(table, kind, revision_chunk)
            if revision in collectors:
                collectors[revision].append(rows)
            else:
                collectors[revision] = _RowCollector(rows)
    rows_by_revision = {revision: collectors[revision].finish() for revision in sorted(collectors)}
    return IntervalTable(rows_by_revision, buyers)


def check_rows(table: Table, kind: RowKind, chunk: TypedChunk) -> Rows:
    """Build `Rows` from a chunk that has a message's fields, and record the rows' problems."""
    numbers = dict(chunk.numbers)
    if "interval_end" not in numbers:
        numbers["interval_end"] = table.convert(chunk, "interval_end", _iso_to_interval)
    texts = dict(chunk.texts)
    for name in kind.sets.keys() & texts.keys():
        members = [text and text.replace("\n", ",") for text in texts[name].texts]
        texts[name] = texts[name].replace_texts(members)
    rows, problems = build_rows(kind, texts, numbers, MAX_COLLECTED)
    for problem in problems:
        table.reject_row(chunk, problem.row, problem.field, problem.diagnostic)
    return replace(rows, line=chunk.line)


def power_to_energy(power: Ints, minutes: Ints | int) -> Ints:
    """Return the energy of a mean power over some minutes, rounded half away from zero.

    Both are in millionths, and MISSING stays MISSING.
    """
    energy: Ints = np.abs(power)
    energy *= minutes
    energy += _MINUTES_PER_HOUR // 2
    energy //= _MINUTES_PER_HOUR
    energy *= np.sign(power)
    energy[power == MISSING] = MISSING
    return energy


def _iso_to_interval(text: str) -> int:
    return times.iso_to_instant(text) // SLOT_MINUTES


def _read_as_message_rows(table: Table, kind: RowKind) -> Iterator[TypedChunk]:
    """Yield chunks whose columns mean what the fields of a message mean."""
    if not _needs_whole_table(table, kind):
        yield from map(_rename_scheduled_energy, table.read_chunks(MAX_INTERVAL_ROWS))
    elif rows := table.read_all(MAX_INTERVAL_ROWS):
        rows = _convert_whole_table(table, kind, rows)
        if len(rows):
            yield rows


def _needs_whole_table(table: Table, kind: RowKind) -> bool:
    """Return whether a row's time, length or sign may depend on other rows or on a flag."""
    shape = table.shape
    if kind is METER_DATA or not shape.is_standard or _has_loads_flag(table, kind):
        return True
    if shape.minutes or table.options.minutes or shape.times == "start":
        return True
    # A renamed column of readings may be a register, which only the whole series shows.
    has_renamed_energy = kind is READINGS and bool(shape.match.by_field["mwh"].column.new_name)
    return has_renamed_energy or not shape.match.by_field.keys().isdisjoint({"start", "direction"})


def _has_loads_flag(table: Table, kind: RowKind) -> bool:
    return bool(table.options.loads) and kind in (READINGS, SCHEDULES)


def _rename_scheduled_energy(chunk: TypedChunk) -> TypedChunk:
    """Give the `scheduled_mwh` of a table of schedules the name that it has in a message."""
    if "scheduled_mwh" not in chunk.numbers:
        return chunk
    return chunk.with_numbers(mwh=chunk.numbers["scheduled_mwh"])


def _convert_whole_table(table: Table, kind: RowKind, rows: TypedChunk) -> TypedChunk:
    """Calculate each row's end, length, energy and sign."""
    id_names = [name for name in (*kind.ids, "direction", "revision") if name in rows.texts]
    series = group_into_series([rows.texts[name] for name in id_names], len(rows))
    rows = RowTimer(table, kind, rows, series).add_times()
    if kind in (READINGS, METER_DATA):
        check_no_register(table, rows, series)
    rows = _rename_scheduled_energy(_convert_mean_power(table, rows))
    has_directions = "direction" in rows.texts
    if has_directions and kind is READINGS:
        has_directions = not directions.is_provenance_column(table, rows)
    if has_directions:
        rows = directions.merge_directions(table, kind, rows)
    elif _has_loads_flag(table, kind):
        rows = directions.negate_loads(table, rows)
    return _drop_rows_without_kwh(table, rows) if kind is METER_DATA else rows


def _convert_mean_power(table: Table, rows: TypedChunk) -> TypedChunk:
    """Turn each column of mean power into the energy of its rows."""
    for matched in table.shape.match.matched:
        if matched.is_mean_power:
            name = matched.field.name
            energy = power_to_energy(rows.numbers[name], rows.numbers["minutes"])
            rows = rows.with_numbers(**{name: energy})
            message = "the figures are read as each row's mean power, and converted to energy"
            table.notify(Diagnostic("power_converted", message))
    return rows


def _drop_rows_without_kwh(table: Table, rows: TypedChunk) -> TypedChunk:
    """Drop a meter's rows in which both channels are empty. Those are gaps, and not zeros."""
    is_empty = {
        name: rows.numbers[name] == MISSING for name in METER_DATA.figures if name in rows.numbers
    }
    is_gap = np.all(list(is_empty.values()), axis=0)
    if is_gap.any():
        count = int(is_gap.sum())
        message = f"skipped {plural(count, 'row')} with no kWh, which leaves gaps"
        hint = "fill in the kWh, with 0 where no energy flowed, and import the file again"
        notice = Diagnostic("rows_without_kwh", message, hint=hint, values={"count": count})
        table.notify(locate(notice, int(rows.line[is_gap.argmax()])))
    if "direction" not in rows.texts:
        for name, empty_cells in is_empty.items():
            _notify_empty_channel(table, rows, name, empty_cells & ~is_gap)
    return rows.take(~is_gap) if is_gap.any() else rows


def _notify_empty_channel(table: Table, rows: TypedChunk, channel: str, is_empty: Mask) -> None:
    """Give notice of empty cells that count as zero, unless the meter lacks the channel wholly."""
    if not is_empty.any():
        return
    meter = rows.texts["meter"].index
    meters_with_channel = np.unique(meter[rows.numbers[channel] != MISSING])
    zero_rows = np.flatnonzero(is_empty & np.isin(meter, meters_with_channel))
    if len(zero_rows):
        message = f"read {plural(len(zero_rows), 'empty cell')} as zero"
        hint = "if energy flowed, fill in the cells and import the file with a higher --revision"
        notice = Diagnostic(
            "empty_cells_as_zero", message, hint=hint, values={"count": len(zero_rows)}
        )
        table.notify(locate(notice, int(rows.line[zero_rows[0]]), table.header_of(channel)))


def _notify_loosely_named_columns(table: Table, chunk: TypedChunk) -> None:
    """Give notice that `duration` or `reference` is read, since it may be a contract's own.

    Release 0.1.0 read neither, so a table may use them for a contract's term or number.
    """
    meanings = {}
    minutes_header = table.header_of("minutes") or ""
    if normalize(minutes_header) == "duration":
        meanings[minutes_header] = "the row's length in minutes"
    reference_header = table.header_of("reference") or ""
    if normalize(reference_header) == "reference":
        sides = [chunk.texts[name] for name in ("seller", "buyer") if name in chunk.texts]
        parties = {party for side in sides for party in side.texts}
        if not set(filter(None, chunk.texts["reference"].texts)) <= parties:
            meanings[reference_header] = "the reference node, which needs a price"
    for header, meaning in meanings.items():
        hint = f"if it is something else, pass {column_flag(header)}"
        message = f"`{header}` is read as {meaning}"
        table.notify(Diagnostic("assumed_column_meaning", message, "", hint, {"column": header}))


def _find_buyer_pairs(chunk: TypedChunk) -> set[tuple[str, str]]:
    """Return each (resource, participant) that some contract row names together as its buyer."""
    resources = chunk.texts["buyer"]
    participants = chunk.texts["buyer_participant"]
    pairs = set()
    for pair in np.unique(resources.index * len(participants.texts) + participants.index).tolist():
        resource_code, participant_code = divmod(pair, len(participants.texts))
        resource = resources.texts[resource_code]
        participant = participants.texts[participant_code]
        if resource and participant:
            pairs.add((resource, participant))
    return pairs


def _prefer_buyer_resource(chunk: TypedChunk) -> TypedChunk:
    """Empty `buyer_participant` wherever `buyer` is given, since the resource says more."""
    participants = chunk.texts["buyer_participant"]
    empty_code = len(participants.texts)
    index = np.where(chunk.texts["buyer"].is_filled(), empty_code, participants.index)
    merged = EncodedTexts.from_list([*participants.texts, None])
    return chunk.with_texts(buyer_participant=merged.take(index))


def _split_by_revision(chunk: TypedChunk, default: int) -> Iterator[tuple[int, TypedChunk]]:
    """Yield each revision in a chunk with its rows. A row that gives none has `default`."""
    revisions = chunk.texts.get("revision")
    if revisions is None:
        yield default, chunk
        return
    for code, revision in enumerate(revisions.texts):
        yield int(revision or default), chunk.take(revisions.index == code)
