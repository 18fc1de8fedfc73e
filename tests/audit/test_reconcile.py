import json
from datetime import date

import pytest

from ledger import Ledger, LedgerError
from tests.exports.markets import final, intervals, opening, shared, store, upstream
from tests.raising import raising
from tests.support import command, message

LRCC = {"A": "1", "B": "3"}  # of 4,000.00, that is 1,000.00 and 3,000.00


@pytest.fixture
def reconcile(tmp_path):
    def with_rows(db, *rows, header="participant,kind,amount", period="2025-01"):
        (path := tmp_path / "theirs.csv").write_text("\n".join([header, *rows]))
        with Ledger(db, read_only=True) as ledger:
            return ledger.reconcile(period, path)

    return with_rows


def gaps(result):
    return [
        (each["participant"], each["kind"], each["difference"]) for each in result["differences"]
    ]


def test_the_right_total_with_the_wrong_shares_fails_and_names_the_parties(db, tmp_path):
    (path := tmp_path / "theirs.csv").write_text(
        "participant,kind,amount\nA,rebate,3000.00\nB,rebate,1000.00\n"
    )
    done = command(
        "reconcile", "2025-01", path, "--db", shared(db, "4000", LRCC), "--format", "json", status=1
    )
    result = json.loads(done.stdout)
    assert gaps(result) == [("A", "rebate", "2000.00"), ("B", "rebate", "-2000.00")]
    (total,) = result["totals"]
    assert (total["difference"], total["misallocated"], total["parties_differing"]) == (
        "0.00",
        "2000.00",
        2,
    )
    assert total["verdict"] == "right total, wrong shares" and total["verdict"] in done.stderr


def test_a_file_as_excel_saves_it_agrees_once_its_flags_are_given(sqlite, tmp_path):
    rows = "Rebates\n\nAmount;Participant;Kind\n"
    rows += "1.000,00;A;Rebate\n3.000,00;B;REBATE\n4.000,00;Total;\n"
    (path := tmp_path / "theirs.csv").write_text(rows, "utf-16")
    arguments = ["reconcile", "2025-01", path, "--db", shared(sqlite, "4000", LRCC)]
    assert "--totals" in command(*arguments, status=1).stderr
    assert "agrees" in command(*arguments, "--totals", "skip").stdout


def test_one_centavo_is_a_difference(sqlite, reconcile):
    result = reconcile(shared(sqlite, "4000", LRCC), "A,rebate,1000.01", "B,rebate,3000")
    assert (result["agrees"], gaps(result)) == (False, [("A", "rebate", "0.01")])
    assert (result["totals"][0]["verdict"], result["totals"][0]["misallocated"]) == (
        "the total differs",
        "0.00",
    )


def test_a_party_or_a_kind_that_only_one_side_has_is_a_difference(sqlite, reconcile):
    result = reconcile(
        shared(sqlite, "4000", LRCC), "A,rebate,1000", "C,rebate,3000", "A,fee,5", "D,rebate,0"
    )
    assert gaps(result) == [
        ("A", "fee", "5.00"),
        ("B", "rebate", "-3000.00"),
        ("C", "rebate", "3000.00"),
    ]


def test_a_row_given_twice_counts_twice(sqlite, reconcile):
    result = reconcile(
        shared(sqlite, "4000", LRCC), "A,rebate,1000", "A,rebate,1000", "B,rebate,3000"
    )
    assert gaps(result) == [("A", "rebate", "1000.00")]


def test_kinds_that_the_file_lacks_are_named_and_not_compared(sqlite, reconcile):
    result = reconcile(
        store(sqlite, *opening("AG"), *intervals(), final(allow_gaps=True)), "A,rebate,1000"
    )
    assert result["agrees"]
    assert [note["code"] for note in result["diagnostics"]] == ["kinds_not_compared"]


def test_our_lines_are_added_up_to_the_detail_that_the_file_has(whole_market, reconcile):
    db, expected = whole_market
    lines = expected["2025-06"]["lines"]
    rows = [
        f"{x['participant']},{x['kind']},{x['amount']},{x['for_period']},{x.get('claim', '')}"
        for x in lines
    ]
    detailed = "participant,kind,amount,for_period,claim"
    assert reconcile(db, *rows, header=detailed, period="2025-06")["agrees"]
    assert reconcile(db, *(row.rsplit(",", 2)[0] for row in rows), period="2025-06")["agrees"]
    misdated = [rows[0].replace(lines[0]["for_period"], "2024-01"), *rows[1:]]
    result = reconcile(db, *misdated, header=detailed, period="2025-06")
    assert len(result["differences"]) == 2
    assert {total["verdict"] for total in result["totals"]} == {
        "agrees",
        "right shares, wrong period or claim",
    }


def test_a_utility_can_check_its_own_bill_alone(sqlite, tmp_path):
    (path := tmp_path / "mine.csv").write_text("participant,kind,amount\nA,rebate,1000.00\n")
    options = ["--participant", "A", "--format", "json", "--db", shared(sqlite, "4000", LRCC)]
    result = json.loads(command("reconcile", "2025-01", path, *options).stdout)
    assert (gaps(result), [total["verdict"] for total in result["totals"]]) == ([], ["agrees"])


@pytest.mark.parametrize("name", ["s.csv", "s.xlsx", "s.parquet"])
def test_our_own_export_agrees_even_for_a_name_like_a_formula(sqlite, tmp_path, name):
    with Ledger(shared(sqlite, "4000.01", {"=1+1": "1", "007": "3", "Parañaque": "2"})) as ledger:
        ledger.export("2025-01", tmp_path / name)
        assert ledger.reconcile("2025-01", tmp_path / name)["differences"] == []


def test_a_preliminary_statement_serves_until_the_final_one(sqlite, reconcile):
    with Ledger(store(sqlite, *opening(LRCC), upstream("4000", LRCC))) as ledger:
        with raising("no_final_statement"):
            reconcile(sqlite, "A,rebate,1000")
        ledger.settle("2025-01", date=date(2025, 2, 2))
    result = reconcile(sqlite, "A,rebate,1000", "B,rebate,3000")
    assert result["agrees"] and result["diagnostics"][0]["code"] == "compared_with_preliminary"


def test_an_upstream_surplus_is_held_against_readings_that_came_after_the_final_run(db, reconcile):
    store(db, *opening("ABG"), upstream("1000", {"A": "400", "B": "600"}), final(), *intervals())
    result = reconcile(db, "A,rebate,400", "B,rebate,600")
    assert gaps(result) == [("A", "lrcc", "-600.00"), ("B", "lrcc", "600.00")]
    assert [(t["against"], t["kind"], t["verdict"]) for t in result["totals"]] == [
        ("file", "rebate", "agrees"),
        ("upstream", "surplus", "agrees"),
        ("upstream", "lrcc", "right total, wrong shares"),
    ]


def test_the_two_sources_are_compared_with_no_file_while_they_hold_the_run(sqlite):
    store(sqlite, *opening("AG"), upstream("1200", {"A": "1000"}), *intervals(), final())
    done = command("reconcile", "2025-01", "--db", sqlite, "--format", "csv", status=1)
    assert done.stdout.splitlines()[1:] == ["upstream,,surplus,,,1000.00,1200.00,200.00"]


def test_interval_data_that_cannot_be_settled_is_reported_as_not_compared(sqlite, reconcile):
    store(sqlite, *opening("AG"), upstream("1000", {"A": "1"}), final(), *intervals()[:-1])
    assert reconcile(sqlite, "A,rebate,1000")["diagnostics"][0]["code"] == "missing_price"


def test_having_nothing_to_compare_is_no_agreement(sqlite, reconcile):
    with (
        Ledger(shared(sqlite, "4000", LRCC)) as ledger,
        pytest.raises(LedgerError, check=lambda error: error.code == "nothing_to_compare"),
    ):
        ledger.reconcile("2025-01")
    with raising("no_figures"):
        reconcile(sqlite)


def test_a_members_line_is_its_own_and_not_its_suppliers(sqlite, reconcile):
    member = message("participant.registered", participant="EC", role="du", direct_member="DWS")
    store(sqlite, *opening(["DWS"]), member, upstream("50", {"EC": "1"}), final())
    assert reconcile(sqlite, "EC,rebate,50")["agrees"]
