"""IEMOP's results for 25 June 2026. The test is skipped where the files are absent."""

from ledger import Ledger


def test_the_real_day_has_no_finding_but_its_gaps(market_data, sqlite):
    with Ledger(sqlite, create=True) as ledger:
        ledger.open_pool("2026-06")
        ledger.import_files(*sorted((market_data / "iemop" / "dipc").glob("*.zip")))
        report = ledger.check("2026-06", date="2026-07-13", allow_gaps=True)
    assert report["summary"]["totals"]["surplus"] == "61421074.34"
    assert [finding["check"] for finding in report["findings"]] == ["gaps"]
