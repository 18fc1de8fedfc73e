"""Equal revisions that disagree never undo what was published."""

from tests.settlement.scenario import coded
from tests.support import feed, message

LUMP = {"participant": "A", "received": "2025-03-26", "amount": "100.00"}


def test_a_redistribution_remains_in_effect_while_its_revisions_disagree(story):
    story.open().send("lump_sum.received", consumption_rows=1, **LUMP)
    rows = [{"customer": "1", "period": "2025-01", "kwh": "5"}]
    story.send("consumption.recorded", participant="A", received="2025-03-26", rows=rows)
    revisions = [{"lrcc": {"B": "1.00"}}, {"consumption_rows": 1}]
    feed(
        story.log, *(message("lump_sum.received", revision=1, **LUMP, **each) for each in revisions)
    )
    assert [event["amount"] for event in story.published("lump_sum.redistributed")] == ["100.00"]
    assert "conflicting_facts" in coded(story.status())
