"""Stores that release 0.1.0 made by importing the messages kept beside them."""

import lzma
from contextlib import contextmanager
from pathlib import Path

from ledger.audit.verify import verify
from ledger.store.log import Log
from tests.settlement.claims.test_holidays import install
from tests.settlement.scenario import Scenario, coded


@contextmanager
def opened(name, path):
    Path(path).write_bytes(
        lzma.decompress((Path(__file__).parent / "first_release" / f"{name}.db.xz").read_bytes())
    )
    with Log.open(path) as log:
        yield Scenario(log, path)


def test_a_raised_claim_replays_in_one_line_and_its_payments_go_on(sqlite):
    with opened("sound", sqlite) as story:
        assert story.lines("2027-04")["A installment K"] == "-10000.00"
        assert verify(story.log).problems == []
        story.send(
            "payment.received", payment="p2", participant="A", date="2027-05-10", amount="100.00"
        )
        amounts = [event["amount"] for event in story.published("installment.collected")]
        assert amounts == ["2500.00", "100.00"]
        assert story.claim("K")["collected"] == "2600.00"
        assert verify(story.log).problems == []


def test_a_holiday_that_it_froze_is_still_an_estimate(sqlite, monkeypatch):
    install(monkeypatch, 9, "Eid al-Fitr (estimated)")
    with opened("sound", sqlite) as story:
        reason = coded(story.claim("L"))["deadline_depends_on_estimated_holiday"]
        assert reason["estimates"] == ["2027-03-09"]
        install(monkeypatch, 10, "Eid al-Fitr")
        states = {row["date"]: row["state"] for row in story.view("holidays", "2027")}
        assert (
            states["2027-03-10"] == states["2027-12-25"] == "public" and "2027-03-09" not in states
        )


def test_a_claim_that_it_billed_on_an_estimated_holiday_replays(sqlite, monkeypatch):
    install(monkeypatch, 9, "Eid al-Fitr (estimated)")
    with opened("estimate", sqlite) as story:
        assert story.lines("2027-04")["A installment K"] == "-200000.00"  # 50 MWh × (6,000 − 2,000)
        assert verify(story.log).problems == []
        assert "200000.00" in str(story.view("explain", "2027-04", "A"))


def test_an_interval_that_it_paid_twice_is_reported_and_corrected_by_a_revision(sqlite):
    with opened("paid-twice", sqlite) as story:
        difference = verify(story.log).diagnostics[0]
        assert (difference.values["participant"], difference.values["kind"]) == ("A", "installment")
        assert "2026-05" in difference.message
        story.request("2026-05", "restatement", reason="one interval was paid twice")
        story.send(
            "claim.decided",
            claim="C",
            date="2026-02-06",
            approved=True,
            cost_per_mwh="6000",
            revision=1,
        )
        assert story.close("2026-06") == {
            "A installment C": "400000.00",
            "G compensation C": "-400000.00",
        }
        assert verify(story.log).problems == []


def test_an_interval_that_it_paid_for_is_not_paid_again(sqlite):
    with opened("paid-twice", sqlite) as story:
        story.send(
            "claim.decided",
            claim="D",
            date="2026-04-10",
            approved=True,
            cost_per_mwh="7000",
            revision=1,
        )
        assert story.close("2026-06") == {}
        assert coded(story.claim("D"))["interval_already_paid"] == {
            "other_claim": "C",
            "resource": "g",
            "interval": "2026-01-05T10:00:00+08:00",
        }
