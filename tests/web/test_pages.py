"""The pages and the JSON API, on each kind of store."""

import html
import re
import sqlite3
from pathlib import Path
from unittest.mock import ANY

import jsonschema
import pytest

from ledger import Ledger
from ledger.messages.origin import Origin, Record
from ledger.settlement.books import mirror, outbox
from ledger.store.log import Log
from tests.support import feed, message
from tests.web import invoiced
from tests.web.market import ODD, fill, final, upstream
from tests.web.visiting import client_of, crawl


@pytest.fixture(scope="module")
def crawled(site):
    return crawl(site, skip="2025-0[13]/|participant=(RIVAL|DU-A)")  # more of the same


def test_every_link_leads_somewhere(crawled):
    assert {url for url, response in crawled.items() if response.status_code != 200} == set()
    paths = {re.sub(r"\d[-\d]*", "N", url.partition("?")[0]) for url in crawled}
    assert paths >= {
        "/periods/N",
        "/periods/N/explanation",
        "/account",
        "/claim",
        "/refusals",
        "/events/N",
    }


def test_no_page_runs_a_script_or_loads_anything_from_elsewhere(crawled):
    for response in crawled.values():
        assert response.headers["content-security-policy"].startswith("default-src 'none'")
        if response.headers["content-type"].startswith(("text/html", "text/css")):
            assert not re.search(r"<script|<b>bad|https?:|@import|url\(| style=", response.text)


def test_an_id_full_of_markup_is_shown_as_text_and_has_its_own_pages(site):
    for url in ("/account", "/periods/2025-01/statement", "/periods/2025-01/explanation"):
        assert ODD in html.unescape(site.get(url, params={"participant": ODD}).text)
    assert ODD in html.unescape(site.get("/claim", params={"claim": ODD}).text)


def test_the_overview_has_the_figures_and_what_needs_attention(site):
    page = site.get("/").text
    for text in (
        "1,700,000.00",
        "-300,000.00",
        "1 refused message",
        "is held",
        ">1.5M<",
        "<polyline",
        'class="below"',
    ):
        assert text in page


def test_a_held_period_says_why(site):
    assert "no price in 1 interval of RIVAL-LOAD" in site.get("/periods/2025-05").text
    assert site.get("/api/periods/2025-05").json()["held"][0]["state"] == "held"


def test_the_api_gives_what_the_commands_give(site, either_market):
    with Ledger(either_market, read_only=True) as ledger:
        assert site.get("/api/periods/2025-04/statement").json() == ledger.statement("2025-04")
        assert site.get("/api/periods").json()["items"] == ledger.pool()
        explained = site.get("/api/periods/2025-04/explanation?participant=EC").json()
        assert explained == ledger.explain("2025-04", "EC")
        account, theirs = site.get("/api/account?participant=EC").json(), ledger.account("EC")
    assert (account["rebates"], account["interest"]) == (theirs["rebates"], theirs["interest"])


@pytest.mark.parametrize(
    "path", ["/periods", "/periods/2025-02/lines", "/participants", "/claims", "/events"]
)
def test_the_pages_of_a_list_add_up_to_the_list(site, path):
    whole = site.get(f"/api{path}?limit=1000").json()
    size = whole["total"] // 3 or 1
    pages = [
        site.get(f"/api{path}?limit={size}&offset={n}").json()
        for n in range(0, whole["total"] + size, size)
    ]
    assert len(whole["items"]) == whole["total"] > 1
    assert [item for page in pages for item in page["items"]] == whole["items"]


def test_events_can_be_chosen_by_type_and_opened(site):
    issued = site.get("/api/events?type=wesm.statement.issued&offset=1").json()
    assert (issued["total"], len(issued["items"])) == (4, 3)
    assert (
        site.get(f"/api/events/{issued['items'][0]['position']}").json()["data"]["period"]
        == "2025-03"
    )


def test_an_event_of_each_type_can_be_shown(site):
    entries = site.get("/api/events?limit=1000").json()["items"]
    for type, position in {entry["type"]: entry["position"] for entry in entries}.items():
        assert type in site.get(f"/events/{position}").text
        assert site.get(f"/api/events/{position}").json()["data"]


def test_as_of_shows_the_ledger_as_it_stood_and_links_keep_to_it(site):
    previewed = site.get("/api/events?type=period.previewed").json()["items"][0]["position"]
    then = site.get(f"/api/overview?as_of={previewed}").json()
    assert (len(then["periods"]), then["preliminary"], then["refused"]) == (3, ["2025-04"], 0)
    assert f'href="/periods/2025-03?as_of={previewed}"' in site.get(f"/?as_of={previewed}").text
    assert site.get("/api/events?as_of=2020-01-01").json()["total"] == 0
    replaced = site.get(f"/periods/2025-04/explanation?participant=EC&as_of={previewed}")
    assert replaced.status_code == 404 and "replaced this one" in replaced.text


def test_the_responses_follow_the_openapi_document(db):
    with Log.open(db, create=True) as log:
        invoiced.fill(log)
    with client_of(db) as site:
        follows_its_document(site)


def follows_its_document(site):
    document = site.get("/schema/openapi.json").json()
    query = {"participant": "DU-A", "counterparty": "GEN", "claim": "C-1"}
    assert document["components"]["securitySchemes"]["token"]["scheme"] == "bearer"
    assert len(document["paths"]) == 25
    for path, item in document["paths"].items():
        if content := item["get"]["responses"]["200"]["content"].get("application/json"):
            schema = jsonschema.Draft202012Validator(
                {**content["schema"], "components": document["components"]}
            )
            for period in ("2025-01", "2025-02", "2025-03") if path.endswith("}") else ["2025-02"]:
                response = site.get(path.format(period=period, position=9), params=query)
                assert response.status_code == 200, path
                schema.validate(response.json())


@pytest.mark.parametrize(
    ("url", "status", "code", "names"),
    [
        ("/periods/June", 400, "invalid_parameter", "2026-06"),
        ("/periods/2025-01%0A/export", 400, "invalid_parameter", "2026-06"),
        ("/periods/2031-01", 404, "unknown_period", "2031-01"),
        ("/periods/2025-05/statement", 404, "no_statement", "2025-05"),
        ("/periods/2025-01/explanation", 400, "invalid_parameter", "participant"),
        ("/periods/2025-01/explanation?participant=EC&kind=energy", 404, "no_such_line", "2025-01"),
        ("/periods/2025-01/explanation?participant=EC&day=soon", 400, "invalid_parameter", "day"),
        ("/periods/2025-01/export?format=pdf", 400, "invalid_parameter", "format"),
        ("/periods/2025-01/export?format=bundle&participant=EC", 400, ANY, "participant"),
        ("/account?participant=ec", 404, "unknown_id", "participant ec"),
        ("/account?participant=%00", 400, "invalid_parameter", "participant"),
        ("/account?participant=%27%20OR%201=1--%ff", 404, "unknown_id", "OR 1=1"),
        ("/claim?claim=C-9", 404, "unknown_id", "C-9"),
        ("/events?as_of=yesterday", 400, "invalid_as_of", "yesterday"),
        ("/events?as_of=99999", 400, "invalid_as_of", "99999"),
        ("/events?offset=-1", 400, "invalid_parameter", "offset"),
        ("/events?offset=99999999999999999999", 400, "invalid_parameter", "offset"),
        ("/events/99999999999999999999", 404, "unknown_event", "position"),
        ("/nowhere", 404, "unknown_page", "overview"),
    ],
)
def test_a_bad_request_gets_its_cause(site, url, status, code, names):
    problem = site.get(f"/api{url}")
    assert (problem.status_code, problem.json()["code"]) == (status, code)
    assert problem.json()["status"] == status and names in problem.json()["detail"]
    if "export" not in url:
        page = site.get(url)
        assert (page.status_code, names in page.text) == (status, True), page.text[-600:]


def test_an_empty_ledger_has_pages_and_they_follow_a_writer_that_holds_its_lock(db):
    with Log.open(db, create=True) as log, client_of(db) as client:
        assert {response.status_code for response in crawl(client).values()} == {200}
        assert "No period has been settled yet" in client.get("/").text
        fill(log)
        with log.transaction():
            log.set_meta("memo/test", "uncommitted")
            assert client.get("/api/periods").json()["total"] == 4
            assert client.get("/periods/2025-04/explanation?participant=EC").status_code == 200


def test_serving_leaves_a_read_only_copy_as_it_was(market, tmp_path):
    copy = tmp_path / "copy.db"
    sqlite3.connect(market).execute("VACUUM INTO ?", [str(copy)]).connection.close()
    copy.chmod(0o444)
    before = copy.read_bytes()
    with client_of(str(copy)) as client:
        for url in (
            "/",
            "/claims",
            "/periods/2025-04/explanation?participant=EC",
            "/api/periods/2025-04/export?format=bundle",
        ):
            assert client.get(url).status_code == 200
    assert (copy.read_bytes(), list(tmp_path.iterdir())) == (before, [copy])


def test_a_store_that_goes_away_fails_the_health_check_without_naming_it(sqlite):
    Log.open(sqlite, create=True).db.close()
    with client_of(sqlite) as client:
        assert client.get("/healthz").json() == {"status": "ok"}
        assert client.head("/healthz").status_code == 200
        Path(sqlite).unlink()
        assert client.head("/healthz").status_code == 503
        health, page = client.get("/healthz"), client.get("/")
    assert (health.status_code, page.status_code) == (503, 503)
    assert sqlite not in health.text


def test_a_mirror_serves_statements_and_says_where_explanations_are(market, sqlite):
    with Log.open(market, read_only=True) as source, Log.open(sqlite, create=True) as log:
        mirror.become_mirror(log)
        sent = [outbox.ledger_event(*each) for each in source.published(0, 1000)]
        mirror.follow(
            log,
            [mirror.decode_event(Record(each, Origin("topic", n))) for n, each in enumerate(sent)],
        )
    with client_of(sqlite) as client:
        crawled = crawl(client, skip="explanation|format=bundle|/events/")
        assert {url for url, response in crawled.items() if response.status_code != 200} == set()
        assert "-55,446.87" in crawled["/periods/2025-04/statement"].text
        refused = client.get("/api/periods/2025-04/explanation?participant=EC").json()
        assert (refused["status"], refused["code"]) == (404, "mirror_has_no_facts")


def test_deferred_amounts_are_shown_apart_and_explained(sqlite):
    with Log.open(sqlite, create=True) as log:
        feed(
            log,
            *(
                message("participant.registered", participant=p, role="du")
                for p in ("DU-A", "EC", "RIVAL", ODD)
            ),
            message("pool.opened", period="2025-01", balance="0"),
            message("distribution.deferred", period="2025-01"),
            *(upstream("2025-01", "11111.20"), final("2025-01")),
        )
    with client_of(sqlite) as client:
        assert "Deferred by order" in client.get("/periods/2025-01/statement").text
        assert "deferred rebates of 2025-01" in client.get("/").text
        account = client.get("/api/account?participant=EC").json()
        assert (account["rebates"], account["deferred"]) == ("0.00", "2222.23")
        assert "2,222.23" in client.get("/periods/2025-01/explanation?participant=EC").text


def test_a_market_with_interventions_claims_and_adjustments_shows_its_expected_lines(whole_market):
    db, expected = whole_market
    with client_of(db) as client:
        assert "Adjustment runs" in client.get("/periods/2025-03").text
        assert "Installment timeline" in client.get("/claims").text
        for period, statement in expected.items():
            page = client.get(f"/periods/{period}/statement").text.replace(",", "")
            opened = re.findall(r'explanation\?[^"]*">(-?[\d.]+)</a>', page)
            assert sorted(opened) == sorted(line["amount"] for line in statement["lines"])
        for participant in ("GEN-L0", "DU-V0"):
            assert (
                client.get(f"/periods/2025-06/explanation?participant={participant}").status_code
                == 200
            )
