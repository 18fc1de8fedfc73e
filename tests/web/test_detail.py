"""Downloading the interval detail, and who may see which rows."""

import csv
import html
import re

import pytest

from tests.web.visiting import bearer

DETAIL = "/api/periods/2025-04/detail"


def rows_of(response):
    assert response.status_code == 200, response.text
    return list(csv.DictReader(response.text.splitlines()))


@pytest.mark.parametrize(
    ("viewer", "participant", "resources"),
    [
        ("DU-A", None, ["LOAD-A"]),
        ("EC", "EC", ["LOAD-EC"]),
        ("DWS-2", None, ["LOAD-EC"]),
        ("DWS-2", "EC", ["LOAD-EC"]),
        ("DWS-1", None, []),
        (None, "GEN", ["PLANT"]),
        (None, None, ["LOAD-A", "LOAD-EC", "PLANT", "RIVAL-LOAD"]),
    ],
)
def test_a_viewer_gets_its_own_rows_and_those_billed_to_it(
    guarded, tokens, viewer, participant, resources
):
    query = {"participant": participant} if participant else {}
    response = guarded.get(DETAIL, params=query, headers=bearer(tokens[1][viewer]))
    assert [row["resource"] for row in rows_of(response)] == resources


@pytest.mark.parametrize("route", [DETAIL, f"{DETAIL}/meters"])
@pytest.mark.parametrize(
    ("viewer", "participant"), [("DU-A", "RIVAL"), ("DU-A", "nobody"), ("DWS-1", "EC")]
)
def test_the_rows_of_others_are_refused(guarded, tokens, route, viewer, participant):
    headers = bearer(tokens[1][viewer])
    response = guarded.get(route, params={"participant": participant}, headers=headers)
    assert (response.status_code, response.json()["code"]) == (403, "not_visible")


def test_an_indirect_member_does_not_get_its_direct_members_other_rows(guarded, tokens):
    headers = bearer(tokens[1]["EC"])
    response = guarded.get(DETAIL, params={"participant": "DWS-2"}, headers=headers)
    assert {row["participant"] for row in rows_of(response)} == {"EC"}


@pytest.mark.parametrize("path", ["statement", "bill?participant=DU-A"])
def test_a_members_page_links_to_its_detail_and_its_meter_rows(invoiced_guarded, tokens, path):
    headers = bearer(tokens[1]["DU-A"])
    page = invoiced_guarded.get(f"/periods/2025-01/{path}", headers=headers)
    links = re.findall(r'href="([^"]*/detail[^"]*format=csv[^"]*)"', page.text)
    terms, meters = (invoiced_guarded.get(html.unescape(link), headers=headers) for link in links)
    assert "wesm-2025-01-DU-A-detail.csv" in terms.headers["content-disposition"]
    assert rows_of(terms)[0]["mwh"] == "-17.000000"
    assert [(row["meter"], row["delivered_kwh"]) for row in rows_of(meters)] == [
        ("METER-A", "17000.000000")
    ]
    of_another = invoiced_guarded.get(
        "/api/periods/2025-01/detail/meters", headers=bearer(tokens[1]["GEN"])
    )
    assert rows_of(of_another) == []
