"""Tables that are easily misread, and replacing a table with its correction."""

import json
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ledger.api import Ledger
from ledger.cli.main import app
from ledger.errors import LedgerError
from ledger.files.importing import importer
from ledger.files.options import ImportOptions
from ledger.messages.facts import PaymentReceived
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from tests.files.reading import RESULTS, published, refusal, saved, taken
from tests.support import codes, values_of

FAULTS = Path(__file__).parent / "faults"


class Market:
    def __init__(self, log, db, folder):
        self.log, self.db, self.folder = log, db, folder

    def take(self, *names, replace=(), dry_run=False, **options):
        self.notices = []
        paths = [FAULTS / name for name in names]
        return importer.import_files(
            self.log,
            paths,
            ImportOptions(**options),
            self.notices.append,
            replace=replace,
            dry_run=dry_run,
        )

    def pay(self, *receipts, **options):
        rows = "".join(f"\n{each},DU-A,100.00,2025-03-13" for each in receipts)
        return self.take(
            saved(self.folder / "payments.csv", f"payment,participant,amount,date{rows}"), **options
        )

    def run(self, command):
        result = CliRunner().invoke(app, [*shlex.split(command)[1:], "--db", self.db])
        assert result.exit_code == 0, result.output

    def payments(self):
        return sorted(each.fact.payment for each in Facts(self.log).unretracted(PaymentReceived))

    def amounts(self, kind="energy"):
        with Ledger(self.db) as ledger:
            lines = ledger.settle("2025-03", allow_gaps=True)["lines"]
        return {line["participant"]: line["amount"] for line in lines if line["kind"] == kind}


@pytest.fixture
def market(sqlite, tmp_path):
    with Log.open(sqlite, create=True) as log:
        market = Market(log, sqlite, tmp_path)
        market.take("base", "prices.csv")
        yield market


@pytest.mark.parametrize(
    ("kind", "more", "both", "replaced"),
    [
        ("contract", [], "79200.00", "82200.00"),
        ("intervention", ["administered-price.csv"], "24000.00", "51000.00"),
    ],
)
def test_a_correction_says_what_remains_in_effect_and_replace_removes_it(
    market, kind, more, both, replaced
):
    first = market.take(f"{kind}-first.csv", "readings.csv", *more).tables[0].id
    for dry_run in (True, False):
        market.take(f"{kind}-corrected.csv", revision=1, dry_run=dry_run)
        assert first in str(market.notices[0])
    assert market.amounts()["GENCO"] == both
    assert market.take(f"{kind}-corrected.csv", revision=1, replace=[first]).replaced == [first]
    assert market.amounts()["GENCO"] == replaced
    assert codes(market.notices) == ["replaced_table_shares_no_key"]


@pytest.mark.parametrize(
    ("name", "amount"), [("contract-hourly.csv", "42600.00"), ("readings-hourly.csv", "85200.00")]
)
def test_hourly_rows_are_spread_once_they_are_declared(market, name, amount):
    market.take(*["readings.csv"] * name.startswith("contract"))
    market.take(name, minutes=60)
    assert market.amounts()["GENCO"] == amount


def test_a_channel_is_read_once_a_flag_says_which_way_it_goes():
    path = FAULTS / "readings-with-channel.csv"
    assert "--delivered injection" in refusal(path).values["flags"]
    assert taken(path, delivered="injection") == taken(FAULTS / "readings.csv")


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    for dates in (None, "day-first"):
        assert (
            refusal(FAULTS / "half-converted-dates.xlsx", dates=dates).code
            == "half_converted_dates"
        )


def test_a_point_in_a_text_cell_among_decimal_commas_is_not_decimal():
    path = FAULTS / "text-points.xlsx"
    assert refusal(path).values["flags"] == ["--decimal comma"]
    assert taken(path, decimal="comma")["surplus.computed"][0]["lrcc"] == {
        "DU-A": "750000.00",
        "DU-B": "250000.00",
    }


@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("readings-accounting-zero.csv", {}, ("10:05", "0")),
        ("strict.xlsx", {}, ("10:05", "1210.5")),
        ("plain.ods", {}, ("10:05", "1210.5")),
        ("readings-date-and-time.csv", {}, ("10:05", "1")),
        ("readings-other-names.csv", {}, ("10:05", "1")),
        ("readings-wide.csv", {"unit": "mwh"}, ("00:05", "1")),
    ],
)
def test_what_was_refused_is_read(name, options, first):
    row = taken(FAULTS / name, **options)["readings.recorded"][0]
    assert (row["resource"], row["interval_end"], row["mwh"]) == (
        "GEN-1",
        f"2025-03-13T{first[0]}:00+08:00",
        first[1],
    )


def test_rows_in_another_year_get_a_notice_and_the_next_months_none(market, tmp_path):
    market.take("contract-wrong-year.csv")
    assert values_of(market.notices, "isolated_period")["periods"] == ["2024-03"]
    rows = "".join(f"\nGEN-1,2025-{month:02}-13 10:05,1" for month in range(4, 13))
    market.take(saved(tmp_path / "a.csv", f"resource,interval_end,mwh{rows}"))
    assert market.notices == []
    market.take(
        saved(
            tmp_path / "a.csv",
            "resource,interval_end,mwh\nB,2026-01-13 10:05,1\nB,2052-01-13 10:10,1",
        )
    )
    assert values_of(market.notices, "isolated_period")["periods"] == ["2052-01"]


def test_a_table_of_many_messages_is_replaced_whole_by_any_of_its_ids(market):
    first = market.pay("A", "B", "C").tables
    second = market.pay("A", "D", replace=[first[1].id]).tables
    assert market.payments() == ["A", "D"]
    market.pay("E", replace=[second[1].id])
    assert market.payments() == ["E"]


def test_a_correction_that_was_imported_already_can_still_replace_by_a_row_that_both_have(market):
    shared = market.pay("A", "B").tables[0].id
    market.pay("A", "C")
    market.pay("A", "C", replace=[shared])
    assert market.payments() == ["A", "C"]


def test_replacing_a_table_with_a_few_of_its_rows_says_so_and_how_to_undo_it(market, tmp_path):
    def readings(*rows):
        lines = "".join(f"\nGEN-1,2025-03-13 10:{minute},{mwh}" for minute, mwh in rows)
        return saved(tmp_path / "r.csv", f"resource,interval_end,mwh{lines}")

    first = market.take(readings(("05", 1), (10, 1), (15, 1))).tables[0].id
    market.take(readings(("05", 2)), revision=1, replace=[first])
    warning = values_of(market.notices, "replaced_by_fewer_rows")
    assert (warning["id"], warning["withdrawn_rows"], warning["new_rows"]) == (first, 3, 1)
    market.run(warning["command"])
    with Ledger(market.db) as ledger:
        assert ledger.check("2025-03")["summary"]["totals"]["injection_mwh"] == "4.000000"


def test_replacing_another_buyers_contracts_warns_and_the_command_restores_them(sqlite, tmp_path):
    def city_power_energy():
        with Ledger(sqlite) as ledger:
            lines = ledger.settle("2025-03")["lines"]
        energy = {line["participant"]: line["amount"] for line in lines if line["kind"] == "energy"}
        return energy["CITY-POWER"]

    with Log.open(sqlite, create=True) as log:
        market = Market(log, sqlite, tmp_path)
        tables = market.take(Path(__file__).parents[2] / "examples/meters").tables
        (wrong_id,) = (table.id for table in tables if table.id.startswith("contracts"))
        right_id = market.take("coop-first.csv").tables[0].id
        before = city_power_energy()
        market.take("coop-corrected.csv", replace=[wrong_id])
        warning = values_of(market.notices, "replaced_table_shares_no_key")
        assert warning["id"] == wrong_id
        market.take("coop-corrected.csv", replace=[right_id])
        assert market.notices == []
        assert city_power_energy() != before
        market.run(warning["command"])
        assert city_power_energy() == before


@pytest.mark.parametrize(
    ("row", "shares_key"),
    [
        ("GEN-1,LOAD-A,2025-03-13 10:05,2,", True),
        ("GEN-1,LOAD-A,2025-03-13 10:05,1,LOAD-A", True),
        ("GEN-1,LOAD-A,2025-03-13 10:10,1,", False),
        ("GEN-1,LOAD-A,2025-03-14 10:05,1,", False),
        ("GEN-1,LOAD-B,2025-03-13 10:05,1,", False),
    ],
)
def test_rows_share_a_key_if_they_have_the_same_parties_and_interval(market, row, shares_key):
    first = market.take("contract-first.csv").tables[0].id
    path = saved(market.folder / "new.csv", f"seller,buyer,interval_end,mwh,reference\n{row}")
    market.take(path, replace=[first])
    assert ("replaced_table_shares_no_key" not in codes(market.notices)) == shares_key


def test_a_table_of_facts_has_one_summary_whose_id_replaces_all_of_it(market):
    market.pay("A")
    (summary,) = market.pay("A", "B", "C").table_summaries()
    assert (summary.messages, summary.state, str(summary.totals["amount"])) == (
        3,
        "mixed",
        "300.00",
    )
    market.pay("C", "D", replace=[summary.id])
    assert (market.payments(), market.notices) == (["C", "D"], [])


def test_one_command_restores_every_fact_of_a_table_that_was_replaced_by_mistake(market):
    mistaken = market.pay("A", "B", "C").tables[0].id
    intended = market.pay("D", "E").tables[0].id
    market.pay("D", "F", replace=[intended, mistaken])
    assert market.payments() == ["D", "F"]
    warning = values_of(market.notices, "replaced_table_shares_no_key")
    assert warning["id"] == mistaken
    market.run(warning["command"])
    assert market.payments() == ["A", "B", "C", "D", "F"]


def test_replacing_twice_changes_nothing(market):
    first = market.pay("A").tables[0].id
    market.pay("B", replace=[first])
    before = market.log.head().position
    assert market.pay("B", replace=[first]).replaced == []
    assert (market.log.head().position, market.payments()) == (before, ["B"])


def test_nothing_changes_unless_the_whole_replacement_can_be_made(market, tmp_path):
    first = market.pay("A").tables[0].id
    second = market.pay("B", replace=[first]).tables[0].id
    assert market.pay("C", replace=[second], dry_run=True).replaced == [second]
    assert not market.take(
        "contract-first.csv", saved(tmp_path / "bad.csv", "nothing"), replace=[second]
    ).ok
    for attempt, code in [
        (lambda: market.pay("C", replace=["payment-0"]), "table_not_found"),
        (lambda: market.pay("A", replace=[second]), "replacement_is_retracted"),
        (lambda: market.take("contract-first.csv", replace=[second]), "different_kind_of_table"),
        (lambda: market.pay(replace=[second]), "no_replacement_table"),
    ]:
        with pytest.raises(LedgerError) as raised:
            attempt()
        assert raised.value.code == code
    assert market.payments() == ["B"]
    assert market.take("contract-first.csv").tables[0].state == "new"


def test_replacing_an_hours_results_keeps_the_resources_that_other_hours_share(market, tmp_path):
    hour = published(RESULTS, "3/4/2025 10:05:00 AM,LUZON,01SUN_G01,OK,4000,120,4000,0,0")
    _, prices, schedules = market.take(saved(tmp_path / "h.csv", hour)).tables
    again = saved(tmp_path / "h.csv", hour.replace("SUN", "WIND"))
    assert market.take(again, replace=[prices.id]).replaced == [prices.id, schedules.id]


def test_the_command_shows_each_tables_dates_and_totals(sqlite, tmp_path):
    rows = "payment,participant,amount,date\nA,DU,1000.00,2025-03-13\nB,DU,234.50,2025-03-15\n"
    arguments = [
        "import",
        str(FAULTS / "readings.csv"),
        str(saved(tmp_path / "p.csv", rows)),
        "--db",
        sqlite,
    ]
    shown = CliRunner().invoke(app, arguments).stdout
    assert "2025-03-13  2025-03-13  injection mwh 24.000000, withdrawal mwh 24.000000" in shown
    assert "2025-03-13  2025-03-15  amount 1,234.50" in shown
    assert shown.count("p.csv") == 1  # one line for the table, and not one for each payment
    totals = json.loads(CliRunner().invoke(app, [*arguments, "--format", "json"]).stdout)["totals"][
        1
    ]
    assert (totals["rows"], totals["last"], totals["totals"]) == (
        2,
        "2025-03-15",
        {"amount": "1234.50"},
    )


def test_a_table_has_the_id_that_the_first_release_gave_it(market):
    names = (
        "readings.csv",
        "prices.csv",
        "contract-first.csv",
        "intervention-first.csv",
        "base/pool.csv",
    )
    assert [each.id for each in market.take(*names).tables] == [
        "readings-7cf4b4de732640e5",
        "prices-06f60fcc88c8ef22",
        "contracts-02b44d560c59a6ac",
        "intervention-6e6347e1c1690d6f",
        "pool-37ae76d1646f8c94",
    ]
