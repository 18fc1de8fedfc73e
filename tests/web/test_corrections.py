"""Restatements, errata and corrected dates.

The wrong release gave DU-A 10,000 × 1,700 / 9,100 in January.
"""

import pytest

from tests.web.invoiced import RESTATED_BECAUSE
from tests.web.visiting import bearer, client_of, words


def test_the_overview_marks_what_was_restated_redated_or_has_changed_since(invoiced_site):
    text = words(invoiced_site.get("/"))
    assert "2025-02 Final Outdated 2025-03-12 corrected from 2025-03-10" in text
    assert "2025-01 Final Restated Erratum 2025-02-10" in text
    assert f"2025-02-20 2025-01 {RESTATED_BECAUSE} 1 run of version" in text


def test_a_restated_period_lists_its_erratum_and_where_the_differences_went(invoiced_site):
    text = words(invoiced_site.get("/periods/2025-01"))
    assert (
        "Erratum: the final run" in text
        and "DU-A's rebate for 2025-01 was 1868.13 and is now 1700.00" in text
    )
    assert f"2025-02-20 Restatement {RESTATED_BECAUSE} 2025-02 10,000.00" in text
    assert "billed on the statement of 2025-02" in words(
        invoiced_site.get("/periods/2025-01/statement")
    )


def test_a_period_gives_its_corrected_date_and_the_run_that_would_correct_it(invoiced_site):
    text, view = (
        words(invoiced_site.get("/periods/2025-02")),
        invoiced_site.get("/api/periods/2025-02").json(),
    )
    assert "issued on 2025-03-10 (later corrected to 2025-03-12)" in text
    assert "wesm-ledger settle 2025-02 --run adjustment" in text
    assert (view["issued"], view["corrected_date"], view["restatements"]) == (
        "2025-03-10",
        "2025-03-12",
        [],
    )


def test_before_the_restatement_there_was_none(invoiced_site):
    issued = invoiced_site.get("/api/events?type=wesm.statement.issued").json()["items"][-1][
        "position"
    ]
    then = invoiced_site.get(f"/api/overview?as_of={issued}").json()
    assert then["restatements"] == then["corrected_dates"] == []


@pytest.mark.parametrize("who", [None, "DU-A"])
def test_a_wrong_line_is_shown_as_issued_and_as_it_should_have_been(invoiced_guarded, tokens, who):
    url = "/periods/2025-01/explanation?participant=DU-A&kind=rebate"
    text = words(invoiced_guarded.get(url, headers=bearer(tokens[1][who])))
    assert "Erratum" in text and "equals the statement" not in text
    assert "Rebate as issued 1,868.13" in text and "As it should have been 1,700.00" in text
    assert "Difference -168.13 For the statement of 2025-02" in text
    assert (RESTATED_BECAUSE in text) == (who is None)


def test_a_participant_sees_a_restatement_with_its_own_difference_and_no_reason(
    invoiced_guarded, tokens
):
    view = invoiced_guarded.get("/api/periods/2025-01", headers=bearer(tokens[1]["DU-A"])).json()
    (adjustment,), (restatement,) = view["adjustments"], view["restatements"]
    assert (adjustment["differences"], adjustment["reason"]) == ({"DU-A": "-168.13"}, None)
    assert (restatement["reason"], restatement["errata"][0]["differences"]) == (None, [])


def test_a_line_that_a_statement_left_out_is_explained_once_it_is_restated(story, tokens):
    story.open().close("2025-01", "4000.00")
    story.surplus("2025-01", "5000.00", {"A": "3.00", "B": "1.00", "C": "1.00"}, revision=1)
    story.restate("2025-01")
    url = "/periods/2025-01/explanation?participant=C"
    with client_of(story.path, tokens[0]) as client:
        auditor, other = (bearer(tokens[1][who]) for who in (None, "DU-A"))
        assert "As it should have been 1,000.00" in words(client.get(url, headers=auditor))
        assert "4,000.00 now 5,000.00" in words(client.get("/", headers=auditor))
        assert client.get(url, headers=other).status_code == 403
