"""The pages in Chromium."""

import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from ledger.store.log import Log
from ledger.web import pages
from tests.support import feed, message
from tests.web.market import ODD, final, rows
from tests.web.visiting import listening

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        own = Path(playwright.chromium.executable_path)
        found = (
            own if own.exists() else shutil.which("chromium") or shutil.which("chromium-browser")
        )
        if not found:
            pytest.skip(
                "there is no Chromium; install the system's, or run `playwright install chromium`"
            )
        with playwright.chromium.launch(executable_path=found) as launched:
            yield launched


@pytest.fixture(scope="module")
def address(browser, market, tokens):
    with listening(market, tokens[0]) as started:
        yield started


@pytest.fixture
def page(browser, address):
    """A page that fails its test on a dialog, a breach of the content policy or a request
    elsewhere.
    """
    problems = []
    with browser.new_context(base_url=address) as context:
        page = context.new_page()
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on(
            "console", lambda said: "Content Security" in said.text and problems.append(said.text)
        )
        page.on(
            "request",
            lambda sent: sent.url.startswith("http://127.0.0.1:") or problems.append(sent.url),
        )
        yield page
    assert problems == []


def sign_in(page, token, path="/"):
    page.goto(path)
    page.get_by_label("Token").fill(token)
    page.get_by_role("button", name="Sign in").click()
    page.wait_for_load_state()


def test_an_auditor_gets_from_a_chart_to_the_message_behind_an_amount(page, tokens):
    sign_in(page, tokens[1][None])
    page.locator(".chart rect.surplus").last.click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("Period 2025-04")
    page.get_by_role("link", name="Open the statement").click()
    page.get_by_role("link", name="-55,446.87").click()  # 17.31 MWh at 3,203.17
    page.get_by_text("2025-04-01: -17.310000 MWh").click()
    page.get_by_text("2025-04-01T10:05:00+08:00").click()
    expect(page.locator("dd").get_by_text("3203.170000 × -17.310000")).to_be_visible()
    expect(page.get_by_text("test.jsonl line").first).to_be_visible()


def test_a_participant_signs_in_to_the_page_it_asked_for_and_out_again(page, tokens):
    sign_in(page, "wrong", "/periods/2025-01/statement")
    expect(page.get_by_role("alert")).to_contain_text("unknown or revoked")
    page.get_by_label("Token").fill(tokens[1]["DU-A"])
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("Statement of 2025-01 for DU-A")
    expect(page.get_by_role("link", name="Event log")).to_have_count(0)
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    assert download.value.path().read_text().splitlines()[1:] == [
        "DU-A,DU-A,rebate,2025-01,,,99999.10"
    ]
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()


def test_the_as_of_control_turns_the_whole_site_back(page, tokens):
    sign_in(page, tokens[1][None], "/events")
    page.get_by_label("As of").fill("5")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("tbody tr")).to_have_count(5)
    page.get_by_role("link", name="Overview").click()
    expect(page.get_by_text("No period has been settled yet")).to_be_visible()
    page.get_by_role("link", name="Show the current ledger").click()
    expect(page.locator(".chart")).to_have_count(2)


def test_a_statement_prints_with_its_seal_and_without_the_controls(page, tokens):
    sign_in(page, tokens[1][None], "/periods/2025-02/statement")
    page.emulate_media(media="print")
    expect(page.get_by_text(ODD).first).to_be_visible()
    expect(page.get_by_text("Seal")).to_be_visible()
    expect(page.locator("header")).to_be_hidden()
    expect(page.get_by_text("Excel")).to_be_hidden()


def test_no_page_is_wider_than_a_phone(page, tokens):
    sign_in(page, tokens[1][None])
    expect(page.locator(".chart")).to_have_count(2)
    page.set_viewport_size({"width": 375, "height": 700})
    period = "/periods/2025-02"
    paths = [
        period,
        f"{period}/statement",
        f"{period}/explanation?participant=EC",
        "/account?participant=EC",
    ]
    for path in (
        "/",
        *paths,
        "/participants",
        "/claims",
        "/claim?claim=C-1",
        "/refusals",
        "/events",
        "/api",
    ):
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375, path


def test_a_bill_prints_upright_and_its_documents_sideways_and_none_of_it_is_wider_than_a_phone(
    page, invoiced_market, monkeypatch
):
    with listening(invoiced_market) as address:
        page.goto(f"{address}/periods/2025-02/bill?participant=DU-A")
        sizes = re.findall(
            rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)\]", page.pdf(prefer_css_page_size=True)
        )
        assert [float(width) > float(height) for width, height in sizes] == [
            False,
            True,
            True,
            True,
        ]
        page.set_viewport_size({"width": 375, "height": 700})
        for path in ("1", "3", "2/documents", "2/pairs?participant=GEN", "2/bill?participant=GEN"):
            page.goto(f"{address}/periods/2025-0{path}")
            assert page.evaluate("document.documentElement.scrollWidth") <= 375, path
        monkeypatch.setattr(pages, "MAX_INLINE_MARKET_SIZE", 0)
        page.goto(f"{address}/periods/2025-04")
        expect(page.frame_locator("iframe").get_by_text("METER-A meter of LOAD-A")).to_be_visible()


def test_a_long_line_opens_a_day_at_a_time(page, sqlite):
    times = [
        f"2025-01-0{day}T{hour:02}:{m:02}:00+08:00"
        for day in (1, 2, 3)
        for hour in range(18)
        for m in range(0, 60, 5)
    ]
    with Log.open(sqlite, create=True) as log:
        feed(
            log,
            message("participant.registered", participant="DU-A", role="du"),
            message("resource.registered", resource="LOAD-A", participant="DU-A", region="LUZON"),
            message("pool.opened", period="2025-01", balance="0"),
            *(rows("readings.recorded", when, "mwh", {"LOAD-A": "-2"}) for when in times),
            *(rows("prices.published", when, "price", {"LOAD-A": "3000"}) for when in times),
            final("2025-01", allow_gaps=True),
        )
    with listening(sqlite) as address:
        page.goto(f"{address}/periods/2025-01/explanation?participant=DU-A&kind=energy")
        page.get_by_role("link", name="Show the intervals").last.click()
        expect(page.get_by_text("2025-01-03T00:05:00+08:00")).to_be_in_viewport()
