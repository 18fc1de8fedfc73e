"""Closing a period in Chromium, and the frame of a large market's page."""

from playwright.sync_api import expect

from ledger.store.log import Log
from ledger.web import pages
from ledger.web.tokens import add_token
from tests.checks.month import JUNE, Grid, Month
from tests.web import reviewed
from tests.web.test_browser import address, browser, page, sign_in
from tests.web.visiting import listening

# These are fixtures.
__all__ = ["address", "browser", "page"]


def test_an_officer_closes_a_month_with_three_findings_from_its_page(page, sqlite, tmp_path):
    tokens_file = tmp_path / "tokens.jsonl"
    secret, _ = add_token(tokens_file, None, "Ana Reyes", is_officer=True)
    with listening(reviewed.fill(sqlite), tokens_file) as site:
        sign_in(page, secret, f"{site}/periods/2025-06")
        page.get_by_label("Date of issue").fill("2025-07-10")
        page.get_by_role("button", name="Request the final run").click()
        for accepted, load in enumerate(["L1", "L3", "L5"]):
            expect(page.get_by_text("awaits approval").first).to_be_visible()
            expect(page.get_by_text(f"{3 - accepted} new finding")).to_be_visible()
            chart = page.get_by_role("img", name=f"The daily energy of {load} ")
            finding = page.get_by_role("article").filter(has=chart)
            # May has 30 days, and its line runs into the first of June's 31.
            assert chart.locator("path.before").get_attribute("d").count("L") == 30
            assert chart.locator("path.now").get_attribute("d").count("L") == 30
            finding.get_by_label("Reason").fill(f"{load} was rewired")
            finding.get_by_label("Keep the requested date").check()
            finding.get_by_role("button", name="Accept").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("Period 2025-06 Final")
        expect(page.get_by_text("Accepted by Ana Reyes")).to_have_count(3)
        expect(page.get_by_text("issued on 2025-07-10")).to_be_visible()


def test_a_large_markets_frame_shows_its_whole_map_however_many_findings_it_has(
    page, sqlite, monkeypatch
):
    monkeypatch.setattr(pages, "MAX_INLINE_MARKET_SIZE", 0)
    grid = Grid(loads=20)
    with Log.open(sqlite, create=True) as log:
        grid.open(log, JUNE)
        june = Month(grid, JUNE)
        june.mwh[8:14, :, :12] = 0
        june.send(log)
    with listening(sqlite) as site:
        page.goto(f"{site}/periods/2025-06")
        frame = page.frame_locator("iframe")
        expect(frame.locator(".map tbody tr")).to_have_count(20)
        for width in (1400, 1100, 800, 740, 500, 375):
            page.set_viewport_size({"width": width, "height": 900})
            hidden_height = frame.locator("html").evaluate("e => e.scrollHeight - e.clientHeight")
            assert hidden_height == 0, width
        frame.get_by_role("link", name="Meter dead 12").click()
        expect(page.get_by_role("article")).to_have_count(12)
