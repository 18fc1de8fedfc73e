"""A revision of the settings keeps review and the other modes that it does not mention."""

import lzma
from pathlib import Path

import pytest

from ledger.audit.verify import verify
from ledger.errors import Held
from ledger.rules.money import Quantity
from ledger.settlement.facts.facts import Facts
from ledger.store.log import Log
from tests.support import codes

JANUARY = "2025-01"


def change(story, revision, from_period=JANUARY, **settings):
    return story.send("settings.changed", from_period=from_period, revision=revision, **settings)


def test_the_highest_lower_revision_gives_an_omitted_mode_but_no_other_setting(story):
    change(story, 0, review="always", allocation="pro_rata", estimation="auto", ewt_percent="5")
    change(story, 2, vat_percent="10")
    change(story, 1, review="findings")
    settings = Facts(story.log).settings("2025-03")
    assert (settings.review, settings.allocation) == ("findings", "pro_rata")
    assert settings.estimation == "auto"
    assert (settings.vat_percent, settings.ewt_percent) == (Quantity.parse(10), Quantity.parse(2))


def test_a_revision_can_turn_a_mode_off_explicitly_and_a_retracted_one_gives_nothing(story):
    first = change(story, 0, review="always", allocation="pro_rata")
    change(story, 1, review="none")
    assert Facts(story.log).settings(JANUARY).review == "none"
    story.retract(first)
    assert Facts(story.log).settings(JANUARY).allocation == "off"


def test_a_conflict_in_a_lower_revision_counts_while_that_revision_gives_the_setting(story):
    change(story, 0, review="always")
    change(story, 0, review="none")
    change(story, 1, vat_percent="10")
    with pytest.raises(Held) as held:
        Facts(story.log).settings(JANUARY)
    assert codes(held) == ["conflicting_facts"]
    change(story, 1, review="findings")
    assert Facts(story.log).settings(JANUARY).review == "findings"


def test_one_setting_is_known_although_another_is_in_conflict(story):
    change(story, 0, review="always", vat_percent="10")
    change(story, 0, vat_percent="11")
    assert Facts(story.log).setting("2025-02", "review") == "always"
    assert Facts(story.log).setting("2024-12", "review") == "none"


def test_a_run_that_an_earlier_release_posted_without_inheritance_replays_as_issued(sqlite):
    """Release 0.2.0 imported `rate-revision-lifts-review.jsonl`, and issued no documents."""
    packed = Path(__file__).parent / "faults" / "rate-revision-lifts-review.db.xz"
    Path(sqlite).write_bytes(lzma.decompress(packed.read_bytes()))
    with Log.open(sqlite) as log:
        assert Facts(log).settings(JANUARY).allocation == "pro_rata"
        verified = verify(log)
        assert (verified.problems, verified.runs_repeated) == ([], 1)
