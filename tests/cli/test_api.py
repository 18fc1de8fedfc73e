"""The Python API's methods that tell the ledger something."""

import pytest

from ledger import Ledger, LedgerError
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
