import pytest

from ledger import Ledger
from ledger.settlement.facts.corrections import notices, receipts_of, replaced_nothing
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from tests.support import codes

CONTRACTS = "seller,buyer,interval_end,mwh\n"
PAYMENTS = "payment,participant,date,amount\n"


@pytest.fixture
def new_notices(story):
    """Call it for the notices about all that came since it was last called."""
    first_receipts = [1]

    def since():
        first_receipts.append(receipts.next_number(story.log))
        return notices(story.log, first_receipts[-2], first_receipts[-1] - 1)

    return since


@pytest.fixture
def table(story, tmp_path):
    """Imports a table, and gives the ids of its messages."""

    def imported(name, text, revision=0):
        (tmp_path / name).write_text(text)
        with Ledger(story.path) as ledger:
            result = ledger.import_files(tmp_path / name, revision=revision)
        assert result["refused"] == []
        return [each["id"] for each in result["tables"]]

    return imported


def findings(story, period):
    return codes(replaced_nothing(Facts(story.log), period))


def pay(story, participant, payment="OR-1", amount="100.00", **more):
    data = {"payment": payment, "participant": participant, "date": "2025-03-20", "amount": amount}
    return story.send("payment.received", **data, **more)


def test_ordinary_traffic_and_ordinary_revisions_give_no_notice(story, new_notices):
    story.open().plant().trade("2025-03-03T10:05", g="10", a="-5", b="-4")
    story.trade("2025-03-03T10:10", g="10", a="-5", b="-4")
    story.trade("2025-03-03T10:10", g="10", a="-5", b="-4")  # the same again, under other ids
    story.send("settings.changed", from_period="2020-01", spread_percent="2")
    pay(story, "A")
    assert new_notices() == []
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "-6"})
    pay(story, "A", amount="101.00", revision=1)
    assert (new_notices(), findings(story, "2025-03")) == ([], [])


def test_a_receipt_moved_to_another_payer_replaces_nothing_until_the_first_is_retracted(
    story, new_notices
):
    pay(story, "A", "OR-2")
    first = pay(story, "B")
    pay(story, "B", "OR-3")
    new_notices()
    pay(story, "A", revision=1)
    (notice,) = new_notices()
    assert notice.code == "replaced_nothing"
    assert f"`wesm-ledger retract test {first}`" in notice.hint
    assert (receipts_of(notice), findings(story, "2025-03")) == ([4, 2], ["replaced_nothing"])
    pay(story, "C", "OR-4")
    story.retract(first)
    assert findings(story, "2025-03") == []


def test_a_revision_about_no_period_is_a_finding_until_the_next_final_run(story):
    story.open()
    pay(story, "A", revision=1)
    assert findings(story, "2025-01") == ["replaced_nothing"]
    story.close("2025-01")
    assert findings(story, "2025-02") == []


def test_a_revision_that_came_before_its_original_is_no_finding_once_that_is_there(
    story, new_notices
):
    story.surplus("2025-03", "2.00", revision=1)
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "-6"})
    assert codes(new_notices()) == findings(story, "2025-03") == ["replaced_nothing"] * 2
    assert findings(story, "2025-02") == []
    story.surplus("2025-03", "1.00")
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"})
    assert new_notices() == findings(story, "2025-03") == []


def test_a_revision_of_settings_names_those_that_it_resets_and_how_to_keep_them(story, new_notices):
    story.send("settings.changed", from_period="2025-01", retention_percent="5")
    story.send("settings.changed", from_period="2025-01", spread_percent="2")
    new_notices()
    story.send("settings.changed", from_period="2025-01", retention_percent="6", revision=1)
    (notice,) = new_notices()
    assert notice.code == "setting_reset"
    assert notice.values["settings"] == ["spread_percent"]
    assert '{"from_period":"2025-01","revision":1,"spread_percent":"2.000000"}' in notice.hint
    story.send("settings.changed", from_period="2025-01", spread_percent="2", revision=1)
    assert new_notices() == []


def test_conflicts_are_reported_for_facts_and_rows(story, new_notices):
    first = pay(story, "A")
    rows = story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"}, b={"mwh": "-1"})
    new_notices()
    pay(story, "A", amount="101.00")
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-6"}, b={"mwh": "-1"})
    fact, row = new_notices()
    assert (fact.code, row.code, row.values["periods"]) == ("tie", "tie", ["2025-03"])
    assert f"retract test {first}" in fact.hint and f"retract test {rows}" in row.hint
    assert (row.values["rows"], row.values["example"]) == (1, "a at 2025-03-03T10:05:00+08:00")


def test_an_instant_is_the_same_key_in_any_offset(story, new_notices):
    registration = {"resource": "g", "participant": "GEN", "region": "LUZON"}
    story.send("resource.registered", **registration, **{"from": "2025-01-01T08:00:00+08:00"})
    story.send(
        "resource.registered", **registration, **{"from": "2025-01-01T00:00:00Z"}, revision=1
    )
    assert new_notices() == []


def test_an_hourly_revision_replaces_the_five_minute_rows_of_its_hour(story, new_notices):
    for minute in range(5, 65, 5):
        story.rows(
            "readings.recorded", f"2025-03-03T{10 + minute // 60}:{minute % 60:02}", a={"mwh": "-1"}
        )
    story.rows("readings.recorded", "2025-03-03T11:00", 1, a={"mwh": "-24", "minutes": 60})
    assert new_notices() == []


def test_a_long_row_counts_as_one_and_replaces_something_if_any_part_of_it_does(story, new_notices):
    story.rows("readings.recorded", "2025-03-03T11:00", a={"mwh": "-24"})
    hour = {"mwh": "-24", "minutes": 60}
    story.rows("readings.recorded", "2025-03-03T11:00", 1, a=hour)
    assert new_notices() == findings(story, "2025-03") == []
    story.rows("readings.recorded", "2025-03-03T11:00", 2, a=hour, b=hour)
    (notice,) = new_notices()
    assert (notice.code, notice.values["rows"]) == ("replaced_nothing", 1)


def test_a_whole_day_is_compared_with_its_revisions_like_any_rows(story, new_notices):
    ends = [f"2025-03-{3 + hour // 24:02}T{hour % 24:02}:00:00+08:00" for hour in range(1, 25)]
    day = [
        {"resource": name, "interval_end": end, "mwh": "1", "minutes": 60}
        for end in ends
        for name in "ab"
    ]
    story.send("readings.recorded", rows=day)
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "2"})
    assert new_notices() == findings(story, "2025-03") == []
    story.rows("readings.recorded", "2025-03-03T10:05", 1, c={"mwh": "2"})
    assert codes(new_notices()) == findings(story, "2025-03") == ["replaced_nothing"]


def test_another_reference_node_for_the_same_contract_conflicts_or_replaces(story, new_notices):
    row = {"seller": "g", "buyer": "a", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "1"}
    story.send("contracts.declared", rows=[row | {"reference": "g"}])
    story.send("contracts.declared", rows=[row | {"reference": "a"}])
    assert codes(new_notices()) == ["tie"]
    story.send("contracts.declared", rows=[row], revision=1)
    assert new_notices() == []


@pytest.mark.parametrize(("at", "resource"), [("10:05", "b"), ("10:10", "a")])
def test_a_lone_revision_does_not_name_the_reading_of_another_resource_or_interval(
    story, new_notices, at, resource
):
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"})
    story.rows("readings.recorded", f"2025-03-03T{at}", 1, **{resource: {"mwh": "-5"}})
    (notice,) = new_notices()
    assert receipts_of(notice) == [2]


def test_a_rekeyed_contract_names_only_the_one_message_with_a_party_in_common(story, new_notices):
    def declare(seller, buyer, revision=0):
        row = {
            "seller": seller,
            "buyer": buyer,
            "interval_end": "2025-03-03T10:05:00+08:00",
            "mwh": "1",
        }
        story.send("contracts.declared", rows=[row], revision=revision)
        return [receipts_of(notice) for notice in new_notices()]

    assert declare("g", "a") == declare("h", "c") == []
    assert declare("g", "b", revision=1) == [[3, 1]]
    assert declare("h", "a", revision=1) == [[4]]  # either could be meant


@pytest.mark.parametrize(
    ("type", "data", "change", "is_named"),
    [
        (
            "resource.registered",
            {"resource": "a", "participant": "A", "region": "LUZON"},
            {"resource": "b"},
            False,
        ),
        (
            "resource.registered",
            {"resource": "a", "participant": "A", "region": "LUZON"},
            {"from": "2025-03-01T00:00:00+08:00"},
            True,
        ),
        ("participant.registered", {"participant": "A", "role": "du"}, {"participant": "B"}, False),
        ("claim.documented", {"claim": "K", "date": "2025-03-20"}, {"claim": "L"}, False),
        (
            "payment.received",
            {"payment": "1", "participant": "A", "date": "2025-03-20", "amount": "5"},
            {"payment": "7"},
            True,
        ),
        (
            "payment.received",
            {"payment": "1", "participant": "A", "date": "2025-03-20", "amount": "5"},
            {"payment": "7", "amount": "6"},
            False,
        ),
    ],
)
def test_a_lone_revision_names_a_fact_only_if_it_is_about_the_same_thing(
    story, new_notices, type, data, change, is_named
):
    story.send(type, **data)
    story.send(type, **data | change, revision=1)
    (notice,) = new_notices()
    assert receipts_of(notice) == ([2, 1] if is_named else [2])


def test_a_rekeyed_contract_names_the_table_that_remains_in_effect(story, new_notices, table):
    (first,) = table("first.csv", CONTRACTS + "g,a,2025-03-13 10:05,1\n")
    new_notices()
    table("corrected.csv", CONTRACTS + "g,b,2025-03-13 10:05,1\n", revision=1)
    (notice,) = new_notices()
    assert f"corrected.csv --revision 1 --replace {first}`" in notice.hint
    assert findings(story, "2025-03") == ["replaced_nothing"]
    story.text("retract", "table", first)
    assert findings(story, "2025-03") == []


def test_rows_deleted_from_a_corrected_table_are_reported_as_in_effect_even_on_another_date(
    story, new_notices, table
):
    kept = CONTRACTS + "g,a,2025-03-13 10:05,1\ng,a,2025-03-13 10:10,{}\n"
    (first,) = table("first.csv", kept.format(1) + "g,a,2025-03-27 10:05,1\n")
    new_notices()
    table("corrected.csv", kept.format(2), revision=1)
    (notice,) = new_notices()
    assert (notice.code, notice.values["periods"]) == ("left_standing", ["2025-04"])
    assert notice.values["rows"] == 1
    assert notice.values["example"] == "g to a at 2025-03-27T10:05:00+08:00"
    assert f"--replace {first}" in notice.hint


def test_one_rekeyed_row_in_a_corrected_table_is_a_finding(story, table):
    kept = CONTRACTS + "g,a,2025-03-13 10:05,1\ng,a,2025-03-13 10:10,1\ng,{},2025-03-13 10:15,1\n"
    table("first.csv", kept.format("a"))
    table("corrected.csv", kept.format("b"), revision=1)
    assert findings(story, "2025-03") == ["left_standing"]


def test_an_intervention_with_a_corrected_start_names_the_first(story, new_notices, table):
    text = "first_interval,last_interval,regions\n2025-03-13 {},2025-03-13 11:00,LUZON\n"
    (first,) = table("first.csv", text.format("10:05"))
    new_notices()
    table("corrected.csv", text.format("10:35"), revision=1)
    (notice,) = new_notices()
    assert f"retract table {first}`" in notice.hint and notice.values["periods"] == ["2025-03"]


def test_a_row_deleted_from_a_table_of_facts_is_reported_as_in_effect(story, new_notices, table):
    _, deleted = table("first.csv", PAYMENTS + "OR-1,A,2025-03-20,1\nOR-2,B,2025-03-20,2\n")
    new_notices()
    table("corrected.csv", PAYMENTS + "OR-1,A,2025-03-20,3\n", revision=1)
    (notice,) = new_notices()
    assert notice.code == "left_standing" and f"retract table {deleted}`" in notice.hint


def test_a_table_that_grew_is_known_whole(story, table):
    (first,) = table("march.csv", PAYMENTS + "OR-1,A,2025-03-20,1\n")
    both = table("april.csv", PAYMENTS + "OR-1,A,2025-03-20,1\nOR-2,B,2025-04-20,2\n")
    number = receipts.find(story.log, "table", [first])[first].number
    directory = receipts.SenderLookup(story.log)
    assert [
        directory[each].id for each in directory.came_with(directory.copies(number)[-1])
    ] == both


def test_many_notices_of_a_kind_are_counted(story, new_notices, table):
    table(
        "all.csv",
        PAYMENTS + "".join(f"OR-{n},A,2025-03-20,{n}\n" for n in range(1, 31)),
        revision=1,
    )
    found = new_notices()
    assert len(found) == 21 and found[-1].values["omitted"] == 10
