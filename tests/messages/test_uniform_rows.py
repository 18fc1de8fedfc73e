"""The quick reader of rows that are written alike gives just what the usual one does, whatever it is given."""

import json
import random

import pytest

from ledger.messages import inbound, uniform_rows
from ledger.messages.inbound import Message, Record
from ledger.messages.origin import Origin
from ledger.messages.rendering import rows_json
from tests.support import message

END = "2025-03-03T10:05:00+08:00"
READINGS = [{"resource": f"PEÑA-{n}", "interval_end": END, "mwh": f"-{n}.25"} for n in range(4)]
CONTRACTS = [
    {"mwh": "1", "buyer": f"B{n}", "seller": "G", "interval_end": END, "payer": "seller"}
    for n in range(3)
]


@pytest.fixture(autouse=True)
def _however_small(monkeypatch):
    monkeypatch.setattr(uniform_rows, "_LEAST_BYTES", 200)
    monkeypatch.setattr(uniform_rows, "_LEAST_OF_A_KIND", 0)


def written(kind, rows, separators=(",", ":"), **more):
    return json.dumps(
        message(kind, rows=rows, **more), separators=separators, ensure_ascii=False
    ).encode()


def both(*values):
    def meaning(result):
        if not isinstance(result, Message):
            return result
        rows = result.stop > result.start and rows_json(
            result.rows.take(list(range(result.start, result.stop)))
        )
        return result.id, result.digest, result.revision, result.record, result.fact, rows

    records = [
        Record(value, Origin("wesm.metering/0", n, "metering")) for n, value in enumerate(values)
    ]
    return [list(map(meaning, reader.parse(records))) for reader in (uniform_rows, inbound)]


def test_rows_that_are_written_alike_never_reach_the_usual_reader(monkeypatch):
    values = [
        written("readings.recorded", READINGS, revision=2),
        written("contracts.declared", CONTRACTS, (", ", ": ")),
        b"junk",
        written("readings.recorded", READINGS[1:]),
    ]
    quick, usual = both(*values)
    assert quick == usual
    given, parse = [], inbound.parse
    monkeypatch.setattr(
        inbound, "parse", lambda records: given.extend(some := list(records)) or parse(some)
    )
    uniform_rows.parse([Record(value, Origin("test")) for value in values])
    assert given and not any(b"interval_end" in record.value for record in given)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"mwh":"-3.25"', b'"mwh":"-3.25","mwh":"1"'),
        (b'"resource":', b'"mwh":"1","resource":'),
        (b'"mwh":"-2.25"', b'"mhw":"-2.25"'),
        (b'"mwh":"-2.25"', b'"mwh":-2.25'),
        (b'"mwh":"-2.25"', b'"mwh":"\t-2.25"'),
        (b'"mwh":"-2.25"', b'"mwh":""'),
        (b"A-2", b"A}2"),
        (b"A-2", b"A\\u002d2"),
        (b"A-2", b"A\xff2"),
        (b'"data":', b'"data_base64":"eyJyb3dzIjpbXX0=","more":'),
        (b"}]", b"},]"),
    ],
)
def test_an_irregular_message_is_read_as_usual(old, new):
    quick, usual = both(good := written("readings.recorded", READINGS), good.replace(old, new))
    assert quick == usual


def test_no_changed_byte_makes_the_readers_differ():
    draw, good = random.Random(1), written("readings.recorded", READINGS)
    for _ in range(60):
        at, new = (
            draw.randrange(len(good)),
            draw.choice([b"", *(bytes([c]) for c in b'"{}[],: \n1x')]),
        )
        quick, usual = both(good, good[:at] + new + good[at + draw.randrange(2) :])
        assert quick == usual
