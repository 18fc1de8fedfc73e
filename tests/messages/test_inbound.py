import json
from base64 import b64encode

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ledger.messages.facts import FACTS
from ledger.messages.inbound import Message, parse
from ledger.messages.lookalikes import lookalike_note
from ledger.messages.origin import Origin, Record, Refusal

ROW = '{"resource": "g", "interval_end": "2025-03-03T10:05:00+08:00", "price": "1"%s}'
TBILL = '{"effective": "2025-01-01", "percent": "6"}'


def event(kind, data, more=""):
    attributes = f'"specversion": "1.0", "id": "1", "source": "s", "type": "wesm.{kind}"'
    return f'{{{attributes}, "data": {data}{more}}}'


def parsed(text, attributes=None):
    (result,) = parse(
        [Record(text.encode() if isinstance(text, str) else text, Origin("a"), attributes)]
    )
    return result


def meaning(result):
    assert isinstance(result, Message), result.reason
    return result.source, result.id, result.digest


def prices(count, last="", first=""):
    return '{"rows": [' + ", ".join([ROW % first, *[ROW % ""] * count, ROW % last]) + "]}"


@pytest.mark.parametrize(
    "name, text",
    [
        (
            "A",
            event(
                "surplus.computed",
                '{"period": "2025-01", "amount": 1, "lrcc": {"A": 3, "B": 5, "A": 2}}',
            ),
        ),
        (
            "percent",
            event(
                "tbill.published", '{"effective": "2025-01-01", "percent": 6, "\\u0070ercent": 60}'
            ),
        ),
        ("id", event("tbill.published", TBILL, ', "id": "2"')),
        ("id", event("tbill.published", TBILL, ', "id": "2", "note": "\\u002c"')),
        ("price", event("prices.published", prices(0, ', "price": "2"'))),
        ("price", event("prices.published", prices(50, ', "price": "2"'))),
        ("loss", event("prices.published", prices(50, ', "loss": null, "loss": "2"'))),
        ("rows", event("prices.published", '{"rows": [], ' + prices(50)[1:])),
        ("source", event("prices.published", prices(50), ', "source": "t"')),
    ],
    ids=range(9),
)
def test_a_name_given_twice_is_refused_at_any_depth(name, text):
    problem = parsed(text).problem
    assert (problem.code, problem.values) == ("repeated_name", {"name": name})


@settings(max_examples=60)
@given(
    st.sampled_from([0, 30]),
    st.lists(
        st.sampled_from(['"loss": "1"', '"loss": null', '"flag": "OK"', '"price": 2']), max_size=3
    ),
    st.sampled_from(["", ', "loss": 3']),
    st.sampled_from(["", ', "x": "[a, b]"', ', "x": [1, {"y": 1e999}]']),
)
def test_rows_are_refused_just_when_one_has_a_name_twice(count, members, first, extension):
    names = ['"price"', *(member.split(":")[0] for member in members)]
    text = event(
        "prices.published",
        prices(count, "".join(f", {each}" for each in members), first),
        extension,
    )
    sound = Record(event("prices.published", prices(30)).encode(), Origin("a"))
    before, result = parse([sound, Record(text.encode(), Origin("a"))])
    assert (type(before), isinstance(result, Refusal)) == (Message, len(set(names)) < len(names))


@pytest.mark.parametrize(
    "kind, data", [("tbill.published", TBILL), ("prices.published", prices(30))], ids="fr"
)
def test_a_message_means_the_same_however_it_is_wrapped(kind, data):
    plain = event(kind, data).encode()
    packed = event(kind, "null", f', "data_base64": "{b64encode(data.encode()).decode()}"')
    headers = {"specversion": '"1.0"', "id": '"1"', "source": '"s"', "type": f"wesm.{kind}"}
    wrapped = [parsed(packed), parsed(packed.replace('"data": null, ', "")), parsed(data, headers)]
    for prefix in (b"\xef\xbb\xbf", b"\0\0\0\0\x07", b"\0\0\0\0{\xef\xbb\xbf"):
        wrapped += [parsed(prefix + plain), parsed(prefix + data.encode(), headers)]
    assert {meaning(each) for each in wrapped} == {meaning(parsed(plain))}


def test_data_in_base64_is_checked_like_any_other():
    twice = b64encode(TBILL.replace("}", ', "percent": 60}').encode()).decode()
    repeated = parsed(event("tbill.published", "null", f', "data_base64": "{twice}"'))
    assert repeated.problem.code == "repeated_name"
    garbled = parsed(event("tbill.published", "null", ', "data_base64": "{}"'))
    assert garbled.problem.code == "invalid_base64"


@pytest.mark.parametrize(
    "kind, data",
    [
        ("settlement.requested", {"period": "2025-01", "run": "final", "date": "2025-02-05"}),
        ("holiday.declared", {"date": "2025-02-05"}),
        ("meter.registered", {"meter": "m", "resource": "g"}),
        ("consumption.recorded", {"participant": "A", "received": "2025-02-05"}),
        ("prices.published", json.loads(prices(0))),
    ],
)
def test_null_is_absent_in_every_optional_field(kind, data):
    fact = FACTS.get(f"wesm.{kind}")
    names = [field.encode_name for field in msgspec.structs.fields(fact)] if fact else ["revision"]
    nulls = dict.fromkeys(names) | data
    assert meaning(parsed(event(kind, json.dumps(nulls)))) == meaning(
        parsed(event(kind, json.dumps(data)))
    )
    misspelt = parsed(event(kind, json.dumps(nulls | {"revison": None}))).problem
    assert misspelt.code == "invalid_data" and "revison" in misspelt.message


def test_null_is_no_value_for_a_required_field():
    problem = parsed(event("tbill.published", TBILL.replace('"6"', "null"))).problem
    assert problem.values["field"] == "percent"


@pytest.mark.parametrize(
    "kind, data, code, field",
    [
        (
            "tbill.published",
            {"effective": "2025-01-01", "percent": 101},
            "percent_out_of_range",
            "percent",
        ),
        (
            "tbill.published",
            {"effective": "2025-01-01", "percent": 10**15},
            "number_too_large",
            "percent",
        ),
        (
            "settings.changed",
            {"from_period": "2025-01", "vat_percent": -1},
            "negative_value",
            "vat_percent",
        ),
        ("settings.changed", {"from_period": "2025-13"}, "invalid_data", "from_period"),
        (
            "settlement.requested",
            {"period": "2025-01", "run": "restatement", "date": "2025-02-05"},
            "missing_reason",
            "reason",
        ),
        (
            "claim.decided",
            {"claim": "C", "date": "2025-02-05", "approved": True},
            "approval_without_amount",
            "amount",
        ),
    ],
)
def test_a_refusal_has_the_code_of_the_check_that_failed_and_names_the_field(
    kind, data, code, field
):
    problem = parsed(event(kind, json.dumps(data))).problem
    assert (problem.code, problem.values["field"]) == (code, field)


@pytest.mark.parametrize(
    "id, words",
    [
        (
            "PEN\u0303A",
            '"PEN<U+0303>A", and "PE<U+00D1>A" is registered:'
            " they differ in how an accent is encoded",
        ),
        ("A ", '"A ", and "A" is registered: they differ in spaces'),
        ("a", "they differ in case)"),
        ("DU\u20131\u200b", '"DU<U+2013>1<U+200B>", and "DU-1" is registered'),
    ],
)
def test_the_difference_from_a_registered_id_that_looks_the_same_is_shown(id, words):
    assert words in lookalike_note(id, ["A", "DU-1", "PE\u00d1A"])


def test_an_id_that_looks_like_no_other_gets_no_words():
    assert lookalike_note("B", ["A", "B", "BB"]) == ""
