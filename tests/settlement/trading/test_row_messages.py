"""Lengths, meter data and declared contracts on the wire."""

import json

import pytest

from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record
from ledger.messages.rendering import rows_json
from tests.support import message

AT = "2025-03-03T11:00:00+08:00"
READING = {"resource": "A", "interval_end": AT, "mwh": "1.5"}
METER = {"meter": "M", "interval_end": AT, "delivered_kwh": "2.5"}
SALE = {"seller": "G", "interval_end": AT, "mwh": "3"}


def parsed(kind, *rows):
    return parse([Record(json.dumps(message(kind, rows=rows)).encode(), Origin("test"))])[0]


@pytest.mark.parametrize(
    ("kind", "row", "cause"),
    [
        ("readings.recorded", READING | {"minutes": "10"}, "invalid_row_length"),
        ("readings.recorded", READING | {"minutes": "0"}, "invalid_row_length"),
        (
            "readings.recorded",
            READING | {"minutes": "60", "interval_end": AT.replace("11:00", "11:30")},
            "off_grid",
        ),
        (
            "meter_data.recorded",
            METER | {"minutes": "15", "interval_end": AT.replace("11:00", "11:05")},
            "off_grid",
        ),
        ("meter_data.recorded", METER | {"received_kwh": "-1"}, "negative_channel"),
        ("meter_data.recorded", METER | {"delivered_kwh": None}, "missing_value"),
        ("meter_data.recorded", METER | {"estimated": "perhaps"}, "unknown_choice"),
        ("contracts.declared", SALE, "missing_value"),
        (
            "contracts.declared",
            SALE | {"buyer": "A", "buyer_participant": "P"},
            "two_buyers",
        ),
        (
            "contracts.declared",
            SALE | {"buyer": "A", "payer": "buyer", "reference": "N"},
            "two_payers",
        ),
        ("contracts.declared", SALE | {"buyer": "G", "reference": "N"}, "same_party"),
        ("contracts.declared", SALE | {"buyer_participant": ""}, "invalid_id"),
    ],
)
def test_a_row_that_is_unclear_is_refused(kind, row, cause):
    assert parsed(kind, row).problem.code == cause


@pytest.mark.parametrize(
    ("kind", "row", "digest"),
    [
        ("readings.recorded", READING, 2822760278816091795),
        ("contracts.declared", SALE | {"buyer": "A"}, 1823002419104378416),
    ],
)
def test_a_message_with_no_new_field_has_the_digest_that_the_first_release_gave_it(
    kind, row, digest
):
    assert parsed(kind, row).digest == digest
    assert parsed(kind, row | {"minutes": "60"}).digest != digest


@pytest.mark.parametrize(
    ("kind", "rows"),
    [
        ("readings.recorded", [READING, READING | {"resource": "B", "minutes": 30}]),
        (
            "meter_data.recorded",
            [
                METER | {"minutes": 15, "estimated": True},
                METER | {"meter": "N", "estimated": "false", "minutes": "5"},
            ],
        ),
        (
            "contracts.declared",
            [SALE | {"buyer": "A", "payer": "seller"}, SALE | {"buyer": "B", "reference": "N"}],
        ),
        (
            "contracts.declared",
            [SALE | {"buyer_participant": "G", "minutes": 60}, SALE | {"buyer": "A"}],
        ),
        ("contracts.declared", [SALE | {"buyer_participant": "P", "reference": "G"}]),
    ],
)
def test_rows_that_are_written_out_again_mean_the_same(kind, rows):
    first = parsed(kind, *rows)
    written = json.loads(rows_json(first.rows))
    assert parsed(kind, *written).digest == first.digest
    for row, again in zip(rows, written, strict=True):
        assert all(again.get(name) == row.get(name) for name in first.rows.kind.ids)
