"""One hour of a market of three resources, with gaps allowed, and one table wrong."""

from pathlib import Path

import pytest

from ledger import Ledger
from ledger.store.log import Log
from tests.checks.month import findings

TABLES = Path(__file__).parent / "tables"


@pytest.mark.parametrize(
    ("table", "names"),
    [
        ("contract-first", set()),
        ("contract-hourly", {"contract_length"}),
        ("contract-wrong-year", {"year"}),
        ("readings-hourly", {"reading_length"}),
        ("readings-one-load-positive", {"balance", "load_injects"}),
        ("readings-kwh-as-mwh", {"balance", "resource_size"}),
        ("prices-per-kwh", {"price_size"}),
        ("prices-no-components", {"price_parts", "price_fit", "no_lrcc"}),
    ],
)
def test_a_wrong_table_gives_findings_beside_the_gaps(sqlite, table, names):
    files = {"prices": "prices", "readings": "readings", table.partition("-")[0]: table}
    with Ledger(sqlite, create=True) as ledger:
        ledger.import_files(TABLES / "base", *(TABLES / f"{name}.csv" for name in files.values()))
    with Log.open(sqlite) as log:
        assert set(findings(log, "2025-03", allow_gaps=True)) == {"gaps", *names}


def test_tax_rates_given_as_fractions_are_found(sqlite):
    names = ("base", "prices.csv", "readings.csv", "vat-fraction.csv")
    with Ledger(sqlite, create=True) as ledger:
        ledger.import_files(*(TABLES / name for name in names))
    with Log.open(sqlite) as log:
        assert set(findings(log, "2025-03", allow_gaps=True)) == {"gaps", "tax_rates"}
