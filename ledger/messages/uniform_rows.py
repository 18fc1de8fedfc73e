"""A quicker way to read large messages whose rows are all written alike, as a program writes them.

Such an array is a table with the JSON's punctuation between its values, so Polars can read it with no Python
object for each row. Anything that is irregular or wrong is left to `inbound.parse`, which alone refuses.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ledger.messages import inbound
from ledger.messages.codec import MAX_ROWS
from ledger.messages.inbound import Message, Record
from ledger.messages.origin import Refusal
from ledger.messages.rows import RowKind, fingerprints
from ledger.rules.arrays import Ints

if TYPE_CHECKING:
    from polars import Series

_LEAST_BYTES, _LEAST_OF_A_KIND = 2**12, 2**18  # below which the usual way is as quick
_MOST_BYTES = 2**22  # a larger message would take too much memory if it had to be read both ways
_MEMBER = rb'"[a-z_]+": ?"[^"]+"'
_FIRST_ROW = re.compile(rb'"rows": ?\[(\{%s(?:, ?%s)*\})(, ?)' % (_MEMBER, _MEMBER))
_VALUE = re.compile(rb'(?:(?<=:")|(?<=: "))[^"]+')
_DIGEST = 2**63 - 1


class _Layout(NamedTuple):
    """How each row is written."""

    joint: bytes  # between two rows
    blank: bytes  # a row with a null byte for each value

    @property
    def fields(self) -> list[str]:
        return re.findall("[a-z_]+", self.blank.decode())


class _Candidate(NamedTuple):
    place: int  # among the records
    layout: _Layout
    rows: memoryview  # what is between the array's brackets
    emptied: Record  # the record without them


def parse(records: Sequence[Record]) -> list[Message | Refusal]:
    """The same results as `inbound.parse` gives."""
    candidates = [
        candidate
        for place, record in enumerate(records)
        if len(record.value or b"") > _LEAST_BYTES and (candidate := _candidate(place, record))
    ]
    groups = defaultdict(list)
    for candidate, message in zip(
        candidates, inbound.parse(each.emptied for each in candidates), strict=True
    ):
        if isinstance(message, Message) and message.rows is not None:
            message.record = records[candidate.place]
            groups[message.rows.kind, candidate.layout].append((candidate, message))
    read: dict[int, Message] = {}
    for (kind, layout), group in groups.items():
        if _fill(kind, layout, [each.rows for each, _ in group], [message for _, message in group]):
            read |= {each.place: message for each, message in group}
    if not read:
        return inbound.parse(records)
    others = iter(
        inbound.parse(record for place, record in enumerate(records) if place not in read)
    )
    return [read.get(place) or next(others) for place in range(len(records))]


def _candidate(place: int, record: Record) -> _Candidate | None:
    """The emptied record has just one array. So if it is a message of rows, that array is its rows."""
    text = record.value or b""
    start, end = text.find(b"[") + 1, text.rfind(b"]")
    first = _FIRST_ROW.search(text, max(0, start - 9), min(end, start + _LEAST_BYTES))
    if not first or first.start(1) != start or b"\\" in text or len(text) > _MOST_BYTES:
        return None
    if b"data_base64" in (emptied := text[:start] + text[end:]):
        return None
    layout = _Layout(first[2], _VALUE.sub(b"\0", first[1]))
    return _Candidate(
        place,
        layout,
        memoryview(text)[start:end],
        Record(emptied, record.origin, record.attributes),
    )


def _fill(
    kind: RowKind, layout: _Layout, arrays: list[memoryview], messages: list[Message]
) -> bool:
    """Give the messages their rows, unless anything about any of them is amiss."""
    from ledger.messages.row_parser import parse_rows

    fields, sizes = layout.fields, np.array([len(layout.joint) + len(each) for each in arrays])
    allowed = {*kind.fields} - {*kind.sets}
    if len({*fields}) < len(fields) or not {*kind.required} <= {*fields} <= allowed:
        return False
    if sizes.sum() < _LEAST_OF_A_KIND or not (
        table := _table(layout, layout.joint.join([b"", *arrays]))
    ):
        return False
    columns, row_ends = table
    stops = np.searchsorted(row_ends, np.cumsum(sizes)) + 1
    if (row_ends[stops - 1] != np.cumsum(sizes)).any() or np.diff(
        stops, prepend=0
    ).max() > MAX_ROWS:
        return False
    rows, problems = parse_rows(kind, dict(zip(fields, columns, strict=True)))
    if problems:
        return False
    starts = np.append(0, stops[:-1])
    sums = np.add.reduceat(fingerprints(rows), starts)
    for message, start, stop, total in zip(
        messages, starts.tolist(), stops.tolist(), sums.tolist(), strict=True
    ):
        message.rows, message.start, message.stop = rows, start, stop
        message.digest = (message.digest + total) & _DIGEST  # a digest is a sum over the rows
    return True


def _table(layout: _Layout, text: bytes) -> tuple[list["Series"], Ints] | None:
    """The values, and where each row ends, if every other byte of the text is as the layout has it."""
    import polars as pl  # here, since it would slow the start of a service that gets no rows

    between = (layout.joint + layout.blank).split(b"\0")
    # Split at quotation marks, a member is four fields, of which the last is its value.
    schema = {str(n): pl.String for n in range(4 * len(layout.fields) + 1)}
    try:
        table = pl.read_csv(
            text,
            has_header=False,
            schema=schema,
            columns=list(range(3, len(schema), 4)),
            separator='"',
            eol_char="}",
            quote_char=None,
        )
    except pl.exceptions.PolarsError:
        return None
    columns = table.rechunk().get_columns()
    if any(column.has_nulls() for column in columns) or np.frombuffer(text, np.uint8).min() < ord(
        " "
    ):
        return None
    lengths = [column.str.len_bytes().to_numpy().astype(np.int64) for column in columns]
    widths = np.sum(lengths, axis=0) + sum(map(len, between))
    ends = np.cumsum(widths)
    if ends[-1] != len(text):
        return None
    at = ends - widths
    for expected, length in zip(between, [*lengths, 0], strict=True):
        if not _stands_at(text, expected, at):
            return None
        at = at + len(expected) + length
    return columns, ends


def _stands_at(text: bytes, expected: bytes, offsets: Ints) -> bool:
    windows = np.ndarray(len(text) - len(expected) + 1, f"V{len(expected)}", text, strides=(1,))
    return bool(windows[offsets].tobytes() == expected * len(offsets))
