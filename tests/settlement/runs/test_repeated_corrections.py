"""Corrections on top of corrections.

The pool distributes everything, and 4,000.00 earns 1.00 for each day that it is late.
"""

from tests.settlement.runs.test_restatement import AT, outdated


def test_an_order_to_defer_outlasts_a_restatement_to_nothing(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.close("2025-01", "4000.00")
    for revision, (period, amount) in enumerate((("2025-02", "0.00"), ("2025-03", "8000.00")), 1):
        story.surplus("2025-01", amount, revision=revision)
        story.restate("2025-01")
        assert story.close(period) == {}
    assert story.status()["deferred"] == {"2025-01": "8000.00"}
    story.send(
        "distribution.released", period="2025-01", date="2025-04-26"
    )  # 60 days after 25 February
    assert story.close("2025-04") == {
        "A rebate 2025-01": "6000.00", "A late_interest 2025-01": "90.00",
        "B rebate 2025-01": "2000.00", "B late_interest 2025-01": "30.00",
    }  # fmt: skip
    assert story.view("verify")["problems"] == []


def test_a_deferral_that_was_restated_to_nothing_ends_with_its_release(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.close("2025-01", "4000.00")
    story.surplus("2025-01", "0.00", revision=1)
    story.restate("2025-01")
    story.close("2025-02")
    story.send("distribution.released", period="2025-01", date="2025-04-01")
    assert story.close("2025-03") == {}
    assert story.status()["deferred"] == {}
    assert story.view("verify")["problems"] == []


def test_status_still_names_a_wrong_source_after_an_adjustment(story):
    story.open().plant().close("2025-01", "4000.00")
    story.trade(AT, g="1", a="-1")
    story.send("settings.changed", from_period="2025-01", surplus_source="intervals")
    story.adjust("2025-01")
    assert outdated(story) == {"2025-01": ("restatement", "source")}


def test_status_names_late_interest_whose_release_came_after_the_final_run_and_was_retracted(story):
    story.open().send("distribution.deferred", period="2025-01")
    story.close("2025-01", "4000.00")
    release = story.send("distribution.released", period="2025-01", date="2025-02-20")
    story.close("2025-02", on="2025-03-05")
    assert outdated(story) == {}
    story.retract(release)
    assert outdated(story) == {"2025-01": ("adjustment", "late interest")}
    story.adjust("2025-01")
    assert story.close("2025-03") == {
        "A late_interest 2025-01": "6.00",
        "B late_interest 2025-01": "2.00",
    }
    assert outdated(story) == {}


def test_status_does_not_name_an_upstream_revision_that_changes_nothing(story):
    story.open().close("2025-01", "4000.00", revision=1)
    story.surplus("2025-01", "9000.00")
    story.surplus("2025-01", "4000.00", revision=2)
    assert outdated(story) == {}
    story.surplus("2025-01", "4000.01", revision=2)
    assert outdated(story) == {"2025-01": ("adjustment", "upstream surplus")}


def test_diff_counts_the_late_interest_that_a_restatement_moves(story):
    story.open().close("2025-01", "4000.00", {"A": "1.00"}, on="2025-03-07")  # 10 days late
    story.surplus("2025-01", "8000.00", {"B": "1.00"}, revision=1)
    gains = {"B": "8020.00", "A": "-4010.00"}
    assert story.view("diff", "2025-01", "--against", "restatement")["gains"] == gains
    story.close("2025-02")  # it bills A's 10.00
    assert story.view("diff", "2025-01", "--against", "restatement")["gains"] == gains


def test_explain_gives_the_whole_difference_though_an_adjustment_billed_some(story):
    story.open().close("2025-01", "4000.00")
    story.surplus("2025-01", "8000.00", {"A": "1.00", "B": "1.00"}, revision=1)
    story.adjust("2025-01")  # A's 3,000.00 becomes 2,000.00
    story.close("2025-02")
    story.restate("2025-01")
    (line,) = story.view("explain", "2025-01", "A")["lines"]
    assert line["correction"] == {
        "issued": "3000.00",
        "should_have_been": "4000.00",
        "difference": "1000.00",
        "billed_in": "2025-03",
    }
    assert "which was billed in 2025-02" in story.explained("2025-01", "A")


def test_a_corrected_choice_of_source_is_no_erratum(story):
    story.open().plant().trade(AT, g="1", a="-1")
    story.send("settings.changed", from_period="2025-01", surplus_source="upstream")
    story.surplus("2025-01", "4000.00")
    story.final("2025-01", allow_gaps=True)
    story.send("settings.changed", from_period="2025-01", surplus_source="intervals", revision=1)
    story.restate("2025-01")
    assert story.outcomes[-1].result.restated.errata == []


def test_diff_gives_what_only_the_pool_would_take(story):
    story.open(balance="4000.00", tbill="60").close(
        "2025-01", lrcc={}
    )  # the pool keeps 217.00 of interest
    story.send("tbill.published", effective="2020-01-01", percent="6", revision=1)
    found = story.view("diff", "2025-01", "--against", "restatement")
    assert (found["gains"], found["pool_change"]) == ({}, "-186.00")


def test_status_says_that_retracting_a_corrected_date_does_nothing(story):
    story.open().close("2025-01")
    story.request("2025-01", on="2025-03-07", revision=1)
    retraction = story.retract(story.asked)
    (notice,) = story.status(on="2025-03-08")["diagnostics"]
    assert notice["code"] == "retracted_run_is_done"
    story.retract(retraction)
    assert story.status(on="2025-03-08")["notices"] == []


def test_status_says_that_the_first_period_cannot_move(story):
    story.open().close("2025-01")
    story.send("pool.opened", period="2024-12", balance="0.00", revision=1)
    (notice,) = story.status(on="2025-03-08")["diagnostics"]
    assert notice["code"] == "opening_names_another_period"
    assert notice["values"]["first_period"] == "2025-01"
