"""The Python API's methods that tell the ledger something."""

import pytest

from ledger import Ledger, LedgerError
from ledger.runner import process_requests
from tests.settlement.scenario import coded


def test_a_lump_sum_is_split_by_kwh_and_only_once(sqlite, tmp_path):
    (kwh := tmp_path / "kwh.csv").write_text("customer,period,kwh\nA,2025-01,3\nB,2025-01,1\n")
    terms = {"received": "2025-03-10", "output": tmp_path / "credits.csv"}
    with Ledger(sqlite, create=True) as ledger:
        assert ledger.redistribute("DU", kwh, amount="100.00", **terms)["credits"] == {
            "2025-04": "100.00"
        }
        assert "credits_unchanged" in coded(ledger.redistribute("DU", **terms))
        with pytest.raises(LedgerError) as refused:
            ledger.redistribute("DU", kwh, amount="-1.00", **terms)
        assert refused.value.code == "negative_lump_sum"
    rows = terms["output"].read_text().splitlines()[1:]
    assert rows == ["A,2025-01,2025-04,75.00", "B,2025-01,2025-04,25.00"]


def test_settle_returns_its_own_result_when_a_worker_has_gone_on_to_a_later_run(story, monkeypatch):
    story.open().close("2025-01", "1000.00")
    story.surplus("2025-01", "1200.00", revision=1)

    def let_a_worker_perform_both_runs(log, progress):
        process_requests(story.log)
        story.surplus("2025-01", "1700.00", revision=2)
        story.adjust("2025-01")
        return []

    monkeypatch.setattr("ledger.service.runs.process_requests", let_a_worker_perform_both_runs)
    with Ledger(story.path) as ledger:
        result = ledger.settle("2025-01", run="adjustment", date="2025-02-15")
    assert result["correction"] == "200.00"
