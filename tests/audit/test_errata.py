"""The 2019 story: a year settled with a wrong sign in the LRCC, an upgrade, a restatement."""

import json
import lzma
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from ledger import Ledger
from ledger.rules import trading
from ledger.settlement.trading import trading_day
from ledger.store.log import Log
from tests.raising import raising
from tests.settlement.scenario import Scenario, months

YEAR = months("2025-01", "2025-12")


def with_rental_times(monkeypatch, factor):
    """A release whose LRCC counts the line rental that was paid some other way."""

    def terms(intervals):
        for term in trading.trading_terms(intervals):
            wrong = term.rule is trading.RENTAL_PAID
            yield replace(term, price=term.price * factor, opposite_of=None) if wrong else term

    monkeypatch.setattr(trading_day, "trading_terms", terms)


def settle(story, period):
    """Settle a period in which each load pays 100 over the generator's price on 10 MWh.

    A pays that as 400 of line rental and 600 of losses.
    """
    at = f"{period}-10T10:00"
    dear = {"price": "2100", "loss": "100"}
    story.rows("prices.published", at, g={"price": "2000"}, a=dear, b=dear)
    story.rows("readings.recorded", at, g={"mwh": "20"}, a={"mwh": "-10"}, b={"mwh": "-10"})
    contract = {"seller": "g", "buyer": "a", "interval_end": f"{at}:00+08:00", "mwh": "4"}
    story.send("contracts.declared", rows=[contract])
    return story.final(period, allow_gaps=True)


def test_a_wrong_sign_is_seen_restated_and_listed_as_an_erratum(sqlite, tmp_path, monkeypatch):
    with Log.open(sqlite, create=True) as log, Ledger(sqlite) as ledger:
        story = Scenario(log, sqlite).open().plant()
        with monkeypatch.context() as old_release:
            with_rental_times(old_release, -1)
            # A's LRCC is 200 in place of 1,000, and every total still adds up.
            assert [settle(story, period)["A rebate"] for period in YEAR] == ["333.33"] * 12

        difference = ledger.verify()["diagnostics"][0]
        expected = {"participant": "A", "kind": "rebate", "posted": "333.33", "replayed": "1000.00"}
        assert difference["values"].items() >= expected.items()
        with raising("replay_differs", period="2025-03"):
            ledger.explain("2025-03", "A")
        assert ledger.diff("2025-01", against="restatement")["gains"] == {
            "A": "8000.04",
            "B": "-8000.04",
        }

        restated = ledger.settle(
            "2025-01", run="restatement", reason="the sign of line rental", date="2026-01-20"
        )
        assert [erratum["period"] for erratum in restated["errata"]] == YEAR
        settle(story, "2026-01")
        rebates = Counter()
        for period in (*YEAR, "2026-01"):
            for line in story.statement(period)["lines"]:
                rebates[line["participant"], line["for_period"]] += Decimal(line["amount"]) * (
                    line["kind"] == "rebate"
                )
        assert {rebates[who, period] for who in "AB" for period in YEAR} == {1000}

        verified = ledger.verify()
        assert (verified["problems"], len(verified["errata"])) == ([], 12)
        assert verified["errata"][0].endswith(": the sign of line rental")
        (line,) = ledger.explain("2025-03", "A", kind="rebate")["lines"]
        assert line["correction"] == {
            "issued": "333.33",
            "should_have_been": "1000.00",
            "difference": "666.67",
            "billed_in": "2026-01",
        }
        assert "the error of version" in json.dumps(line["tree"])
        for period, errata in (("2025-03", 1), ("2026-01", 0)):
            ledger.export(period, bundle := tmp_path / f"{period}.bundle")
            verified = Ledger.verify_bundle(bundle, seals=[story.statement(period)["seal"]])
            assert (verified["problems"], len(verified["errata"])) == ([], errata)

        with_rental_times(monkeypatch, 2)  # an erratum excuses one difference, and no other
        assert Ledger.verify_bundle(tmp_path / "2025-03.bundle")["problems"]


def test_a_store_of_the_first_release_that_met_a_fault_is_reported_and_a_restatement_clears_it(
    sqlite,
):
    """Version 0.1.0 billed 7,500.00 for `prior-surplus-raised.jsonl`, where 29,727.75 was due."""
    packed = Path(__file__).parent / "old_stores" / "prior-surplus-raised.db.xz"
    Path(sqlite).write_bytes(lzma.decompress(packed.read_bytes()))
    with Log.open(sqlite) as log, Ledger(sqlite) as ledger:
        *_, remedy = ledger.verify()["diagnostics"]
        assert (remedy["code"], remedy["values"]["version"]) == ("run_needs_restatement", "0.1.0")
        assert "settle 2026-04 --run restatement" in remedy["hint"]
        ledger.settle("2026-04", run="restatement", reason="interest on a raised amount")
        assert Scenario(log, sqlite).close("2026-05", lrcc={}) == {
            "A late_interest 2025-12": "22227.75"
        }
        verified = ledger.verify()
        assert (verified["problems"], len(verified["errata"])) == ([], 1)
