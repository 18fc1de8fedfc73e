"""Who sees what.

The routes are taken from the application, so a new one is tested without being listed.
"""

import io
import json
import re
from decimal import Decimal
from itertools import product

import openpyxl
import polars as pl
import pytest

from ledger import Ledger
from ledger.store.log import Log
from ledger.web.tokens import add_token, remove_token
from tests.web.market import LRCC, ODD, fill
from tests.web.visiting import bearer, client_of, crawl

PERIODS = ["2025-01", "2025-02", "2025-03", "2025-04"]
OPEN_TO_ALL = {"/healthz", "/style.css", "/sign-in", "/sign-out"}


def routes(client):
    """Each GET route's path, as a pattern."""
    return sorted(
        r.path_format for r in client.app.routes if "GET" in r.methods and r.path not in OPEN_TO_ALL
    )


def urls(client, periods=PERIODS[-1:]):
    return sorted(
        {p.format(period=each, position=5, path="x") for p in routes(client) for each in periods}
    )


def text_of(response):
    if "spreadsheet" in response.headers["content-type"]:
        cells = [
            c
            for sheet in openpyxl.load_workbook(io.BytesIO(response.content))
            for r in sheet.values
            for c in r
        ]
        return " ".join(
            f"{cell:.2f}" if isinstance(cell, int | float) else str(cell) for cell in cells
        )
    if "parquet" in response.headers["content-type"]:
        return pl.read_parquet(response.content).write_csv()
    return response.text


def numbers(text):
    """Its decimal numbers, with no sign, separators or trailing zeros."""
    return {
        each.replace(",", "").rstrip("0")
        for each in re.findall(r"\d{1,3}(?:,\d{3})+\.\d+|\d+\.\d+", text)
    }


@pytest.mark.parametrize(
    "headers", [{}, bearer("wesm_wrong"), bearer(""), {"cookie": "wesm_token=wrong"}]
)
def test_no_route_answers_without_a_valid_token(guarded, headers):
    assert len(urls(guarded)) > 25
    for url in urls(guarded):
        response = guarded.get(url, headers=headers, params={"participant": "DU-A", "claim": "C-1"})
        assert (url, response.status_code) == (url, 401)
        assert response.headers["www-authenticate"] == "Bearer"
        assert not numbers(re.sub("<svg.*</svg>", "", response.text))


def test_the_stored_hash_is_no_token_and_nor_is_one_in_the_url(guarded, tokens):
    stored = re.search("[0-9a-f]{64}", tokens[0].read_text())[0]
    assert guarded.get("/api/overview", headers=bearer(stored)).status_code == 401
    assert guarded.get("/api/overview", params={"token": tokens[1][None]}).status_code == 401


def test_an_auditors_token_opens_every_route(invoiced_guarded, tokens):
    for url in urls(invoiced_guarded, ["2025-02"]):
        query = {"participant": "RIVAL", "counterparty": "GEN", "claim": "C-1"}
        response = invoiced_guarded.get(url, headers=bearer(tokens[1][None]), params=query)
        assert response.status_code == (404 if url == "/schema/x" else 200), url


def test_nothing_but_signing_in_and_out_takes_a_write(guarded, tokens):
    for url, method in product(urls(guarded), ["POST", "PUT", "DELETE"]):
        assert guarded.request(method, url, headers=bearer(tokens[1][None])).status_code == 405


@pytest.mark.parametrize("who", ["DU-A", "DWS-1", "DWS-2", "GEN"])
def test_a_participant_finds_no_one_elses_figure_on_any_route(guarded, tokens, market, who):
    with Ledger(market, read_only=True) as ledger:
        statements = [ledger.statement(period) for period in PERIODS]
    own, others = set(), {"3333.37", "4444.49", "59.93", "61.61", "7654.32", "9876.54", "47200."}
    for line in (line for statement in statements for line in statement["lines"]):
        (own if who in (line["participant"], line["billed_to"]) else others).update(
            numbers(line["amount"])
        )
    headers = bearer(tokens[1][who])
    found = crawl(guarded, headers)
    assert {url for url, response in found.items() if response.status_code != 200} == set()
    for url in urls(guarded, PERIODS[1:]):
        for participant in (
            (None, who, "EC", "RIVAL")
            if re.search("statement|lines|expl|export|account|bill", url)
            else [None]
        ):
            for form in (
                ("csv", "xlsx", "parquet", "beancount", "bundle")
                if re.search(r"\d/export", url)
                else ["csv"]
            ):
                query = {"format": form} | ({"participant": participant} if participant else {})
                query |= {"claim": "C-1"} if url.endswith("/claim") else {}
                found[url, participant, form] = guarded.get(url, headers=headers, params=query)
    found["held"] = guarded.get("/api/periods/2025-05", headers=headers)
    seen = set()
    for where, response in found.items():
        text = text_of(response)
        assert response.status_code < 500
        assert not numbers(text) & (others - own), where
        assert "RIVAL" not in text and "alert(" not in text, where
        seen |= numbers(text)
    assert own and own <= seen


def figures_of(ledger, period):
    """Each line, sum of lines and pair, with those who may see it."""
    for line in ledger.statement(period)["lines"]:
        yield {line["participant"], line["billed_to"]}, line["amount"]
    allocation = ledger.allocation(period)
    for party in (
        party for document in allocation["documents"] for party in document["participants"]
    ):
        supplier = {"DWS-1"} if party["participant"] == "EC" else set()
        yield {party["participant"], *supplier}, json.dumps(party)
    for row in allocation["rows"]:
        total = Decimal(row["amount"]) + Decimal(row["vat"]) - Decimal(row["ewt"])
        yield {row["seller"], row["buyer"]}, f"{json.dumps(row)} {total}"


@pytest.mark.parametrize("who", ["DU-A", "DWS-1", "EC", "GEN"])
def test_nor_does_it_find_anothers_pairs_findings_or_reasons(
    invoiced_guarded, invoiced_market, tokens, who
):
    own, others = {"0.", "10000."}, {"49.", "49000.", "49051."}  # the surplus is open to all
    with Ledger(invoiced_market, read_only=True) as ledger:
        for seen_by, text in (
            each for period in PERIODS[:2] for each in figures_of(ledger, period)
        ):
            (own if who in seen_by else others).update(numbers(text))
        secrets = ["overpaid", "repaired", "at stake", "WIND", ledger.check("2025-03")["digest"]]
    if who == "GEN":
        own.add("1700.")  # its mean price, which happens to be DU-A's rebate
    else:
        secrets += ["alert(", "RIVAL-LOAD"]  # a seller knows its buyers, but one buyer not another
    headers = bearer(tokens[1][who])
    found = crawl(
        invoiced_guarded, headers, skip="css|format=|2025-03/explanation|kind=energy|/account"
    )
    assert {url for url, response in found.items() if response.status_code != 200} == set()
    query = {"participant": who, "counterparty": "DU-A" if who == "GEN" else "GEN", "claim": "C-1"}
    for url in urls(invoiced_guarded, PERIODS):
        if re.search(
            r"^/api/(overview|periods/.*(\d|metering|check|documents|pairs?|bill))$|metering", url
        ):
            found[url] = invoiced_guarded.get(
                url, headers=headers, params={**query, "framed": "true"}
            )
    for where, response in found.items():
        text = text_of(response)
        assert response.status_code < 500
        assert numbers(text) & (others - own) == set(), where
        assert not [secret for secret in secrets if secret in text], where
    assert any("/bill" in url or "/pairs" in url for url in found)


@pytest.mark.parametrize("route", ["pairs", "pair", "bill", "bill/export"])
def test_pairs_and_bills_open_only_to_their_own_participant(invoiced_guarded, tokens, route):
    """Not even to its direct member, or to a counterparty."""
    for prefix in ("/api",) if "export" in route else ("/api", ""):
        answers = [
            invoiced_guarded.get(
                f"{prefix}/periods/2025-02/{route}",
                headers=bearer(tokens[1]["DWS-1" if name == "EC" else "GEN"]),
                params={"participant": name, "counterparty": "GEN"},
            )
            for name in ("EC", "RIVAL", "NOBODY")
        ]
        assert [answer.status_code for answer in answers] == [403] * 3
        assert answers[1].text == answers[2].text


def test_a_participants_documents_name_no_other_party(invoiced_guarded, tokens):
    found = invoiced_guarded.get(
        "/api/periods/2025-02/documents", headers=bearer(tokens[1]["EC"])
    ).json()
    assert {party["participant"] for party in found["parties"]["items"]} == {"EC"}
    assert [each["claim"] for each in found["issue"]["documents"]] == [
        None,
        None,
    ]  # it has no share of C-1


def test_a_supplier_sees_its_member_only_for_the_periods_billed_to_it(guarded, tokens):
    def status(who, period):
        url = f"/api/periods/{period}/explanation?participant=EC"
        return guarded.get(url, headers=bearer(tokens[1][who])).status_code

    assert [status("DWS-1", period) for period in PERIODS] == [200, 200, 403, 403]
    assert [status("DWS-2", period) for period in PERIODS] == [403, 403, 200, 200]
    assert [status("EC", period) for period in PERIODS] == [200] * 4
    account = guarded.get("/api/account?participant=EC", headers=bearer(tokens[1]["DWS-2"])).json()
    assert [row["period"] for row in account["periods"]["items"]] == ["2025-04", "2025-03"]


def test_a_member_does_not_see_its_supplier(guarded, tokens):
    assert (
        guarded.get("/api/account?participant=DWS-1", headers=bearer(tokens[1]["EC"])).status_code
        == 403
    )


def test_a_participants_explanation_has_its_own_lrcc(guarded, tokens):
    url = "/api/periods/2025-01/explanation?participant=DU-A&kind=rebate"
    (line,) = guarded.get(url, headers=bearer(tokens[1]["DU-A"])).json()["lines"]
    assert line["tree"]["formula"] == f"1000000.00 × {LRCC['DU-A']} / 11111.20"


def test_a_customer_sees_its_share_of_a_claim_and_the_claimant_only_the_totals(guarded, tokens):
    customer, claimant = (
        guarded.get("/api/claim?claim=C-1", headers=bearer(tokens[1][who])).json()
        for who in ("DU-A", "GEN")
    )
    assert customer["claim"]["summary"]["amount"] == "10400.00"  # 13 % of 80,000
    assert {row["customer"] for row in customer["installments"]["items"]} == {"DU-A"}
    assert [step["amount"] for step in claimant["claim"]["timeline"]] == ["20000.00"] * 4
    assert claimant["installments"]["items"] == []


@pytest.mark.parametrize(
    "url",
    [
        "/events",
        "/events/5",
        "/refusals",
        "/api/events",
        "/api/events/5",
        "/api/refusals",
        "/api/periods/2025-05/check",
    ],
)
def test_the_log_the_refusals_and_the_checks_are_for_auditors(guarded, tokens, url):
    assert guarded.get(url, headers=bearer(tokens[1]["DU-A"])).status_code == 403


@pytest.mark.parametrize("url", ["/api/account", "/api/periods/2025-01/statement", "/api/claim"])
def test_what_is_hidden_cannot_be_told_from_what_does_not_exist(guarded, tokens, url):
    hidden, missing = (
        guarded.get(
            url, headers=bearer(tokens[1]["DU-A"]), params={"participant": name, "claim": name}
        )
        for name in (ODD, "NOBODY")
    )
    assert (hidden.status_code, hidden.text) == (403, missing.text)


def test_looking_back_shows_a_participant_no_more(guarded, tokens):
    headers = bearer(tokens[1]["DU-A"])
    for position in range(0, guarded.get("/api/overview", headers=headers).json()["position"], 3):
        response = guarded.get(f"/api/periods/2025-04/statement?as_of={position}", headers=headers)
        assert response.status_code in (200, 404)
        assert "RIVAL" not in response.text


def test_only_an_auditor_is_told_why_a_period_does_not_replay(sqlite, tokens):
    with Log.open(sqlite, create=True) as log:
        fill(log)
        log.db.query("DELETE FROM stored_events WHERE originator_id = 'readings/2025-04-01'")
    with client_of(sqlite, tokens[0]) as client:
        auditor, participant = (
            client.get(
                "/api/periods/2025-04/explanation?participant=DU-A", headers=bearer(tokens[1][who])
            )
            for who in (None, "DU-A")
        )
    assert auditor.status_code == participant.status_code == 409
    assert auditor.json()["code"] == "replay_differs"
    assert participant.json()["code"] == "server_error" and not numbers(participant.text)


def test_tokens_come_and_go_while_the_server_runs_and_a_lost_file_locks_it(market, tmp_path):
    path = tmp_path / "tokens.jsonl"
    first, token = add_token(path, None)
    with client_of(market, path) as client:
        second, _ = add_token(path, "DU-A")
        remove_token(path, token.id)
        assert client.get("/api/periods", headers=bearer(first)).status_code == 401
        assert client.get("/api/periods", headers=bearer(second)).status_code == 200
        path.unlink()
        assert client.get("/api/periods", headers=bearer(second)).status_code == 503


@pytest.mark.parametrize(
    ("host", "status"), [("ledger.example", 403), ("[", 403), ("[::1]:80", 200)]
)
def test_with_no_tokens_only_loopback_names_are_served(market, host, status):
    with client_of(market) as client:
        assert client.get("/api/periods", headers={"host": host}).status_code == status


@pytest.mark.parametrize(
    ("then", "lands"),
    [("/claims?offset=1", "/claims?offset=1"), ("//other.example", "/"), ("/\\x", "/")],
)
def test_signing_in_sets_a_cookie_that_scripts_cannot_read_and_stays_on_the_site(
    market, tokens, then, lands
):
    with client_of(market, tokens[0]) as client:
        form = {"data": {"token": tokens[1]["DU-A"]}, "params": {"next": then}}
        assert (
            client.post("/sign-in", **form, headers={"sec-fetch-site": "cross-site"}).status_code
            == 403
        )
        response = client.post("/sign-in", **form, follow_redirects=False)
    assert response.headers["location"] == lands
    assert "httponly" in response.headers["set-cookie"].lower()


@pytest.mark.parametrize(
    ("forwarded", "is_secure"),
    [("https", True), ("https, http", True), ("HTTPS", True), ("http, https", False), ("", False)],
)
def test_the_cookie_is_secure_if_the_browser_reached_the_first_proxy_over_tls(
    market, tokens, forwarded, is_secure
):
    with client_of(market, tokens[0]) as client:
        response = client.post(
            "/sign-in",
            data={"token": tokens[1]["DU-A"]},
            headers={"x-forwarded-proto": forwarded},
            follow_redirects=False,
        )
    assert ("Secure" in response.headers["set-cookie"].split("; ")) == is_secure
