"""An officer's token closes a period from its page. Nothing else can write."""

import html
import re

import pytest
from typer.testing import CliRunner

from ledger import Ledger
from ledger.cli.main import app
from ledger.domain.review import finding_id
from ledger.messages.codec import encode
from ledger.messages.inbound import Record, parse
from ledger.messages.origin import Origin
from ledger.settlement.facts.intake import ingest
from ledger.store.log import Log
from ledger.web.tokens import add_token, read_tokens
from tests.support import feed, message
from tests.web.visiting import bearer, client_of, words

JANUARY, FEBRUARY = "2025-01", "2025-02"
PAGE = f"/periods/{FEBRUARY}"
NAME = "Ana <i>Reyes</i>"
SHARE = finding_id("rebate_share", ["A"])


def surplus(period, weights, amount="1000.00", **more):
    energy = dict.fromkeys(weights, "1000")
    return message(
        "surplus.computed", period=period, amount=amount, lrcc=weights, energy_mwh=energy, **more
    )


def hold_february(db, names="ABCD", jumping="A"):
    """Settle January. February is held, since some participants' shares of the rebates jump."""
    equal = dict.fromkeys(names, "1")
    with Log.open(db, create=True) as log:
        feed(
            log,
            message("pool.opened", period=JANUARY, balance="0"),
            message("tbill.published", effective="2024-01-01", percent="5"),
            message("settings.changed", from_period=JANUARY, review="findings"),
            *(message("participant.registered", participant=name, role="du") for name in names),
            surplus(JANUARY, equal),
            message("settlement.requested", period=JANUARY, run="final", date="2025-02-10"),
            surplus(FEBRUARY, equal | dict.fromkeys(jumping, "9")),
            message("settlement.requested", period=FEBRUARY, run="final", date="2025-03-10"),
        )
    return db


@pytest.fixture
def secrets(tmp_path):
    path = tmp_path / "tokens.jsonl"
    return path, {
        "officer": add_token(path, None, NAME, is_officer=True)[0],
        "other officer": add_token(path, None, "Ben", is_officer=True)[0],
        "auditor": add_token(path, None, NAME)[0],
        "participant": add_token(path, "A")[0],
    }


def signed_in(client, secret):
    client.cookies.set("wesm_token", secret)
    return client


@pytest.fixture
def officer(sqlite, secrets):
    with client_of(hold_february(sqlite), secrets[0]) as client:
        yield signed_in(client, secrets[1]["officer"])


def read_form(client, action, page=PAGE):
    """Return the address and the hidden fields of a page's first form for an action."""
    form = re.search(rf'action="([^"]*/{action}[^"]*)">(.*?)</form>', client.get(page).text, re.S)
    hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form[2])
    return html.unescape(form[1]), dict(hidden)


def submit(client, form, headers=None, **typed):
    return client.post(form[0], data=form[1] | typed, headers=headers, follow_redirects=False)


def position(db):
    with Log.open(db, read_only=True) as log:
        return log.head().position


def final_dates(db):
    with Ledger(db, read_only=True) as ledger:
        return [ledger.statement(row["period"])["date"] for row in ledger.pool()]


@pytest.mark.parametrize(("action", "said"), [("accept", "Accepted"), ("approve", "Approved")])
def test_a_run_is_released_under_the_tokens_name_on_either_store(db, secrets, action, said):
    with client_of(hold_february(db), secrets[0]) as client:
        form = read_form(signed_in(client, secrets[1]["officer"]), action)
        response = submit(client, form, reason="a <b>new</b> load", by="Mallory", keep_date="true")
        assert (response.status_code, response.headers["location"]) == (303, PAGE)
        page = client.get(PAGE)
    assert f"{said} by {NAME}: a <b>new</b> load" in words(page)
    assert "Mallory" not in page.text and "<i>Reyes" not in page.text
    assert final_dates(db) == ["2025-02-10", "2025-03-10"]


def test_a_request_is_recorded_with_the_officers_name_and_a_refusal_is_shown(officer, sqlite):
    form = read_form(officer, "settle")
    assert submit(officer, form, run="preliminary", date="2025-03-02").status_code == 303
    with Log.open(sqlite, read_only=True) as log:
        (entry,) = log.latest("runs/", ["run.requested"])
    assert NAME in entry.body.origin.place
    refused = submit(officer, form, run="final", date="2025-02-01")
    assert refused.status_code == 409 and f'href="{PAGE}"' in refused.text


@pytest.mark.parametrize("action", ["accept", "approve"])
def test_what_has_changed_since_the_page_was_loaded_is_refused(officer, sqlite, action):
    form = read_form(officer, action)
    weights = {"A": "9", "B": "1", "C": "1", "D": "1"}
    revised = surplus(FEBRUARY, weights, "1000.08", revision=1)
    # The revision is stored, but no worker has tried the held run again yet.
    with Log.open(sqlite) as log:
        ingest(log, parse([Record(encode(revised), Origin("test"))]))
    assert submit(officer, form, reason="known").status_code == 409
    assert len(final_dates(sqlite)) == 1
    assert submit(officer, read_form(officer, action), reason="known").status_code == 303
    assert len(final_dates(sqlite)) == 2


@pytest.mark.parametrize("action", ["accept", "approve", "settle"])
def test_only_an_officers_own_form_from_this_site_writes(officer, sqlite, secrets, action):
    before = position(sqlite)
    form = read_form(officer, action)
    typed = {"reason": "known", "run": "preliminary"}
    for headers in ({"sec-fetch-site": "cross-site"}, {"origin": "http://elsewhere.test"}):
        assert submit(officer, form, headers, **typed).status_code == 403
    for token in ("", "é", "0" * 64):
        assert submit(officer, form, csrf_token=token, **typed).status_code == 403
    for who in ("other officer", "auditor", "participant"):
        assert submit(officer, form, bearer(secrets[1][who]), **typed).status_code == 403
    assert submit(officer, form, bearer("unknown"), **typed).status_code == 401
    with client_of(sqlite) as without_tokens:
        assert submit(without_tokens, form, csrf_token="", **typed).status_code == 403
        assert 'method="post"' not in without_tokens.get(PAGE).text
    assert position(sqlite) == before


def test_no_other_token_and_no_view_of_the_past_gets_the_forms(officer, sqlite, secrets):
    assert "csrf_token" in officer.get(PAGE).text
    assert "csrf_token" not in officer.get(f"{PAGE}?as_of={position(sqlite)}").text
    for who in ("auditor", "participant"):
        assert "csrf_token" not in officer.get(PAGE, headers=bearer(secrets[1][who])).text


@pytest.mark.parametrize(
    ("action", "typed"),
    [
        ("accept", {"reason": " "}),
        ("accept", {"reason": "known", "until": "2024-01"}),
        ("accept", {"reason": "known", "pesos": "much"}),
        ("approve", {"reason": "x" * 2001}),
        ("settle", {"run": "all"}),
        ("settle", {"run": "final", "date": "soon"}),
    ],
)
def test_a_bad_form_is_explained_and_records_nothing(officer, sqlite, action, typed):
    before = position(sqlite)
    assert submit(officer, read_form(officer, action), **typed).status_code == 400
    assert position(sqlite) == before


def test_a_participant_learns_who_accepted_a_finding_but_not_which_or_why(officer, secrets):
    submit(officer, read_form(officer, "accept"), reason="a private reason")
    for url in (f"/api{PAGE}", f"/api{PAGE}/explanation?participant=A"):
        assert "a private reason" in officer.get(url).text
        seen = officer.get(url, headers=bearer(secrets[1]["participant"])).text
        assert "a private reason" not in seen and SHARE not in seen
    assert "Reyes" in seen


def test_hundreds_of_findings_are_paged_and_searched_with_the_new_ones_first(sqlite, secrets):
    names = [f"DU-{number:03}" for number in range(450)]
    with client_of(hold_february(sqlite, names, names[:200]), secrets[0]) as client:
        page = signed_in(client, secrets[1]["officer"]).get(PAGE)
        assert "200 new findings, 0 accepted" in words(page)
        assert page.text.count("<article") == 10
        link = html.unescape(re.search(r'href="([^"]*)">Show all', page.text)[1])
        assert client.get(link).text.count("<article") == 25

        search = f"{link}&q=du-199"
        response = submit(client, read_form(client, "accept", search), reason="a new load")
        assert response.headers["location"] == f"{search}#findings"
        assert "199 new findings, 1 accepted" in words(client.get(PAGE))
        last_page = words(client.get(f"{link}&offset=175"))
        assert last_page.index("DU-198") < last_page.index("DU-199") < last_page.index("a new load")


def test_token_add_makes_an_officers_token_only_with_a_name(tmp_path):
    path = tmp_path / "tokens.jsonl"

    def add(*options):
        return CliRunner().invoke(app, ["token", "add", *options, "--tokens", str(path)]).exit_code

    assert add("--officer", "Ana Reyes") == 0
    assert add("--officer", " ") == add("--officer", "Ana\nReyes") == 1
    assert add("--officer", "Ana", "--auditor") == add("--officer", "Ana", "--name", "Ben") == 2
    assert [(token.role, token.name) for token in read_tokens(path)] == [("officer", "Ana Reyes")]


def test_a_restatement_is_approved_on_its_first_page_and_accepted_on_each(officer, sqlite):
    submit(officer, read_form(officer, "approve"), keep_date="true")
    first_page = f"/periods/{JANUARY}"
    form = read_form(officer, "settle", first_page)
    submit(officer, form, run="restatement", reason="a wrong rate", date="2025-04-01")
    assert "/approve" in officer.get(first_page).text and "/approve" not in officer.get(PAGE).text
    assert submit(officer, read_form(officer, "accept"), reason="a new load").status_code == 303
    assert officer.get("/api/overview").json()["held"] == []
