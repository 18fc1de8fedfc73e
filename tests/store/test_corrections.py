import pytest

from ledger import Ledger
from ledger.service.commands import retract
from ledger.settlement.facts.corrections import notices, replaced_nothing
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts

CONTRACTS = "seller,buyer,interval_end,mwh\n"
PAYMENTS = "payment,participant,date,amount\n"


@pytest.fixture
def said(story):
    """Call it for the notices about all that came since it was last called."""
    told = [1]

    def since():
        told.append(receipts.next_number(story.log))
        return notices(story.log, told[-2], told[-1] - 1)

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


def kinds(found):
    return [notice.kind for notice in found]


def findings(story, period):
    return kinds(replaced_nothing(Facts(story.log), period))


def pay(story, participant, payment="OR-1", amount="100.00", **more):
    data = {"payment": payment, "participant": participant, "date": "2025-03-20", "amount": amount}
    return story.send("payment.received", **data, **more)


def test_ordinary_traffic_and_ordinary_revisions_say_nothing(story, said):
    story.open().plant().trade("2025-03-03T10:05", g="10", a="-5", b="-4")
    story.trade("2025-03-03T10:10", g="10", a="-5", b="-4")
    story.trade("2025-03-03T10:10", g="10", a="-5", b="-4")  # the same again, under other ids
    story.send("settings.changed", from_period="2020-01", spread_percent="2")
    pay(story, "A")
    assert said() == []
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "-6"})
    pay(story, "A", amount="101.00", revision=1)
    assert (said(), findings(story, "2025-03")) == ([], [])


def test_a_receipt_moved_to_another_payer_replaces_nothing_until_the_first_is_retracted(
    story, said
):
    pay(story, "A", "OR-2")
    first = pay(story, "B")
    pay(story, "B", "OR-3")
    said()
    pay(story, "A", revision=1)
    (notice,) = said()
    assert notice.kind == "replaced_nothing" and notice.text.endswith(
        f"`wesm-ledger retract test {first}`"
    )
    assert (notice.receipts, findings(story, "2025-03")) == ([4, 2], ["replaced_nothing"])
    pay(story, "C", "OR-4")
    story.retract(first)
    assert findings(story, "2025-03") == []


def test_a_revision_about_no_period_is_a_finding_until_the_next_final_run(story):
    story.open()
    pay(story, "A", revision=1)
    assert findings(story, "2025-01") == ["replaced_nothing"]
    story.close("2025-01")
    assert findings(story, "2025-02") == []


def test_a_revision_that_came_before_its_original_is_no_finding_once_that_is_there(story, said):
    story.surplus("2025-03", "2.00", revision=1)
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "-6"})
    assert kinds(said()) == findings(story, "2025-03") == ["replaced_nothing"] * 2
    assert findings(story, "2025-02") == []
    story.surplus("2025-03", "1.00")
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"})
    assert said() == findings(story, "2025-03") == []


def test_a_revision_of_settings_names_those_that_it_resets_and_how_to_keep_them(story, said):
    story.send("settings.changed", from_period="2025-01", retention_percent="5")
    story.send("settings.changed", from_period="2025-01", spread_percent="2")
    said()
    story.send("settings.changed", from_period="2025-01", retention_percent="6", revision=1)
    (notice,) = said()
    assert notice.kind == "setting_reset"
    assert notice.text.endswith(
        '{"from_period":"2025-01","revision":1,"spread_percent":"2.000000"}'
    )
    story.send("settings.changed", from_period="2025-01", spread_percent="2", revision=1)
    assert said() == []


def test_ties_are_told_for_facts_and_rows(story, said):
    first = pay(story, "A")
    rows = story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"}, b={"mwh": "-1"})
    said()
    pay(story, "A", amount="101.00")
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-6"}, b={"mwh": "-1"})
    fact, row = said()
    assert (fact.kind, row.kind, row.periods) == ("tie", "tie", ["2025-03"])
    assert f"retract test {first}" in fact.text and f"retract test {rows}" in row.text
    assert "on 1 row, such as a at 2025-03-03T10:05:00+08:00" in row.text


def test_an_instant_is_the_same_key_in_any_offset(story, said):
    spell = {"resource": "g", "participant": "GEN", "region": "LUZON"}
    story.send("resource.registered", **spell, **{"from": "2025-01-01T08:00:00+08:00"})
    story.send("resource.registered", **spell, **{"from": "2025-01-01T00:00:00Z"}, revision=1)
    assert said() == []


def test_an_hourly_revision_replaces_the_five_minute_rows_of_its_hour(story, said):
    for minute in range(5, 65, 5):
        story.rows(
            "readings.recorded", f"2025-03-03T{10 + minute // 60}:{minute % 60:02}", a={"mwh": "-1"}
        )
    story.rows("readings.recorded", "2025-03-03T11:00", 1, a={"mwh": "-24", "minutes": 60})
    assert said() == []


def test_a_long_row_counts_as_one_and_replaces_something_if_any_part_of_it_does(story, said):
    story.rows("readings.recorded", "2025-03-03T11:00", a={"mwh": "-24"})
    hour = {"mwh": "-24", "minutes": 60}
    story.rows("readings.recorded", "2025-03-03T11:00", 1, a=hour)
    assert said() == findings(story, "2025-03") == []
    story.rows("readings.recorded", "2025-03-03T11:00", 2, a=hour, b=hour)
    (notice,) = said()
    assert "1 of its rows replaced nothing" in notice.text


def test_a_whole_day_is_held_against_its_revisions_like_any_rows(story, said):
    ends = [f"2025-03-{3 + hour // 24:02}T{hour % 24:02}:00:00+08:00" for hour in range(1, 25)]
    day = [
        {"resource": name, "interval_end": end, "mwh": "1", "minutes": 60}
        for end in ends
        for name in "ab"
    ]
    story.send("readings.recorded", rows=day)
    story.rows("readings.recorded", "2025-03-03T10:05", 1, a={"mwh": "2"})
    assert said() == findings(story, "2025-03") == []
    story.rows("readings.recorded", "2025-03-03T10:05", 1, c={"mwh": "2"})
    assert kinds(said()) == findings(story, "2025-03") == ["replaced_nothing"]


def test_another_reference_node_for_the_same_contract_ties_or_replaces(story, said):
    row = {"seller": "g", "buyer": "a", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "1"}
    story.send("contracts.declared", rows=[row | {"reference": "g"}])
    story.send("contracts.declared", rows=[row | {"reference": "a"}])
    assert kinds(said()) == ["tie"]
    story.send("contracts.declared", rows=[row], revision=1)
    assert said() == []


@pytest.mark.parametrize(("at", "resource"), [("10:05", "b"), ("10:10", "a")])
def test_a_lone_revision_does_not_name_the_reading_of_another_resource_or_interval(
    story, said, at, resource
):
    story.rows("readings.recorded", "2025-03-03T10:05", a={"mwh": "-5"})
    story.rows("readings.recorded", f"2025-03-03T{at}", 1, **{resource: {"mwh": "-5"}})
    (notice,) = said()
    assert (notice.receipts, "still stands" in notice.text) == ([2], False)


def test_a_rekeyed_contract_names_only_the_one_message_with_a_party_in_common(story, said):
    def declare(seller, buyer, revision=0):
        row = {
            "seller": seller,
            "buyer": buyer,
            "interval_end": "2025-03-03T10:05:00+08:00",
            "mwh": "1",
        }
        story.send("contracts.declared", rows=[row], revision=revision)
        return [notice.receipts for notice in said()]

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
    story, said, type, data, change, is_named
):
    story.send(type, **data)
    story.send(type, **data | change, revision=1)
    (notice,) = said()
    assert notice.receipts == ([2, 1] if is_named else [2])


def test_a_rekeyed_contract_names_the_table_that_still_stands(story, said, table):
    (first,) = table("first.csv", CONTRACTS + "g,a,2025-03-13 10:05,1\n")
    said()
    table("corrected.csv", CONTRACTS + "g,b,2025-03-13 10:05,1\n", revision=1)
    (notice,) = said()
    assert f"corrected.csv --revision 1 --replace {first}`" in notice.text
    assert findings(story, "2025-03") == ["replaced_nothing"]
    retract(story.log, "table", first, None)
    assert findings(story, "2025-03") == []


def test_rows_deleted_from_a_corrected_table_are_said_to_stand_even_on_another_date(
    story, said, table
):
    kept = CONTRACTS + "g,a,2025-03-13 10:05,1\ng,a,2025-03-13 10:10,{}\n"
    (first,) = table("first.csv", kept.format(1) + "g,a,2025-03-27 10:05,1\n")
    said()
    table("corrected.csv", kept.format(2), revision=1)
    (notice,) = said()
    assert (notice.kind, notice.periods) == ("left_standing", ["2025-04"])
    assert "leaves 1 row of it standing, such as g to a at 2025-03-27T10:05" in notice.text
    assert f"--replace {first}" in notice.text


def test_one_rekeyed_row_in_a_corrected_table_is_a_finding(story, table):
    kept = CONTRACTS + "g,a,2025-03-13 10:05,1\ng,a,2025-03-13 10:10,1\ng,{},2025-03-13 10:15,1\n"
    table("first.csv", kept.format("a"))
    table("corrected.csv", kept.format("b"), revision=1)
    assert findings(story, "2025-03") == ["left_standing"]


def test_an_intervention_with_a_corrected_start_names_the_first(story, said, table):
    text = "first_interval,last_interval,regions\n2025-03-13 {},2025-03-13 11:00,LUZON\n"
    (first,) = table("first.csv", text.format("10:05"))
    said()
    table("corrected.csv", text.format("10:35"), revision=1)
    (notice,) = said()
    assert f"retract table {first}`" in notice.text and notice.periods == ["2025-03"]


def test_a_row_deleted_from_a_table_of_facts_is_said_to_stand(story, said, table):
    _, deleted = table("first.csv", PAYMENTS + "OR-1,A,2025-03-20,1\nOR-2,B,2025-03-20,2\n")
    said()
    table("corrected.csv", PAYMENTS + "OR-1,A,2025-03-20,3\n", revision=1)
    (notice,) = said()
    assert notice.kind == "left_standing" and f"retract table {deleted}`" in notice.text


def test_a_table_that_grew_is_known_whole(story, table):
    (first,) = table("march.csv", PAYMENTS + "OR-1,A,2025-03-20,1\n")
    both = table("april.csv", PAYMENTS + "OR-1,A,2025-03-20,1\nOR-2,B,2025-04-20,2\n")
    number = receipts.find(story.log, "table", [first])[first].number
    directory = receipts.Directory(story.log)
    assert [
        directory[each].id for each in directory.came_with(directory.copies(number)[-1])
    ] == both


def test_many_notices_of_a_kind_are_counted(story, said, table):
    table(
        "all.csv",
        PAYMENTS + "".join(f"OR-{n},A,2025-03-20,{n}\n" for n in range(1, 31)),
        revision=1,
    )
    found = said()
    assert len(found) == 21 and "10 more" in found[-1].text
