"""Estimated holidays.

The statement is dated Monday 1 March 2027, so 14 working days end on the 19th.

Eid al-Fitr is estimated for Tuesday the 9th, which would make it the 22nd.
"""

from datetime import date

import holidays.countries.philippines
import pytest

from tests.settlement.claims.test_claims import approved
from tests.settlement.scenario import coded

AT = "2027-01-10T10:00"


def install(monkeypatch, day, name):
    """Stand in for a version of the package that knows one holiday."""

    def calendar(years, language):
        found = holidays.HolidayBase()
        found.update({date(years, 3, day): name})
        return found

    monkeypatch.setattr(holidays.countries.philippines, "Philippines", calendar)


@pytest.fixture
def desk(story, monkeypatch):
    install(monkeypatch, 9, "Eid al-Fitr (estimated)")
    story.open("2027-01").plant().trade(AT, g="10", a="-10")
    figures = {"initial_loading": "120", "target": "120", "conditions": ["price_substitution"]}
    story.rows("dispatch.recorded", AT, g=figures)
    story.final("2027-01", on="2027-03-01", allow_gaps=True)
    return story


def state(story):
    return story.claim("K")["state"]


def listed(story):
    return {row["date"]: row["state"] for row in story.view("holidays", "2027")}


@pytest.mark.parametrize(("filed", "then"), [("19", "queued"), ("22", "waiting"), ("23", "waived")])
def test_only_a_claim_whose_fate_hangs_on_an_estimate_waits(desk, filed, then):
    approved(desk, filed=f"2027-03-{filed}", period="2027-01")
    assert state(desk) == then


def test_a_declaration_settles_an_estimate(desk):
    approved(desk, filed="2027-03-22", period="2027-01")
    reason = coded(desk.claim("K"))["deadline_depends_on_estimated_holiday"]
    assert reason["estimates"] == ["2027-03-09"]
    assert listed(desk) == {"2027-03-09": "estimated"}
    desk.send("holiday.declared", date="2027-03-09", working=True)
    assert state(desk) == "waived"
    desk.send("holiday.declared", date="2027-03-10")
    assert (state(desk), listed(desk)) == (
        "queued",
        {"2027-03-09": "working", "2027-03-10": "declared"},
    )


def test_a_newer_package_settles_an_estimate_and_the_runs_before_it_still_replay(desk, monkeypatch):
    approved(desk, filed="2027-03-22", period="2027-01")
    assert [desk.close(period) for period in ("2027-02", "2027-03", "2027-04")] == [{}] * 3
    install(monkeypatch, 10, "Eid al-Fitr")
    assert desk.close("2027-05")["GEN compensation K"] == "1000.00"
    install(monkeypatch, 11, "Eid al-Fitr")
    assert listed(desk) == {"2027-03-10": "public"}
