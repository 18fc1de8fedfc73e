"""A member's home page."""

from tests.settlement.allocation.market import AT, market
from tests.web.visiting import bearer, client_of, words


def test_it_starts_with_the_members_bills_and_what_changed(story, tokens):
    market(story).request("2025-01", "preliminary", allow_gaps=True)
    with client_of(story.path, tokens[0]) as client:
        home = words(client.get("/", headers=bearer(tokens[1]["GEN"])))
        assert "2025-01-B0004-PRELIMINARY Receivable 6,492.00" in home

        readings = {"GEN": "16", "B": "-13"}
        at = f"{AT}:00+08:00"
        rows = [{"resource": name, "interval_end": at, "mwh": n} for name, n in readings.items()]
        story.send("readings.recorded", rows=rows, revision=1)
        story.final("2025-01", allow_gaps=True)
        home = words(client.get("/", headers=bearer(tokens[1]["GEN"])))
        # It sells 4,000 to A, 10,400 to B and 1,600 to C: 1,728 of VAT, and 112 withheld.
        assert "2025-01-B0004-1 Receivable 17,616.00 on 2025-02-25" in home
        assert "Energy 6,000.00 16,000.00 10,000.00" in home
        assert "Total 6,492.00 17,616.00 11,124.00" in home
        assert home.index("17,616.00") < home.index("Surplus")
        assert "17,616.00" not in words(client.get("/", headers=bearer(tokens[1]["DU-A"])))


def test_an_indirect_member_is_told_who_is_billed_for_it(invoiced_guarded, tokens):
    home = words(invoiced_guarded.get("/", headers=bearer(tokens[1]["EC"])))
    assert "Billed through DWS-1" in home
