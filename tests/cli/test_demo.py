"""The demo's estimated meter."""

from ledger import Ledger


def test_the_demo_settles_a_month_with_an_estimated_meter_and_then_adjusts_it(demo):
    with Ledger(demo) as ledger:
        (note,) = (note for note in ledger.statement("2026-05")["notes"] if "METER-05" in note)
        assert "history" in note
        corrected = [
            line["participant"]
            for line in ledger.statement("2026-06")["lines"]
            if (line["for_period"], line["kind"]) == ("2026-05", "energy")
        ]
        assert corrected == ["DU-05"]
        assert ledger.gaps("2026-05") == []
        assert ledger.status()["outdated"] == []
