"""No accepted input leaves a store unreadable or stuck.

The `story` fixture verifies each store afterwards.
"""

import pytest

from ledger.audit.read_models import rebuild
from ledger.messages.origin import Origin, Record
from ledger.messages.outbound import InstallmentCollected
from ledger.rules.money import Money
from ledger.settlement.books import mirror, outbox
from ledger.store.log import Log
from ledger.store.mapper import Unstorable
from ledger.store.records import FactRecorded, OperatorActed
from tests.raising import raising

MOST = "999999999999999.99"
LONGEST = "\U0001f50c" * 256


def mirrored(story, tmp_path):
    """Whether a mirror takes all that was published."""
    events = [
        Record(outbox.ledger_event(*each), Origin("wesm.ledger/0"))
        for each in story.log.published(0, 999)
    ]
    with Log.open(str(tmp_path / "mirror.db"), create=True) as log:
        mirror.become_mirror(log)
        followed = mirror.follow(log, [*map(mirror.decode_event, events)])
    return (followed.stop, followed.events) == (None, len(events))


@pytest.mark.parametrize(
    "flaw",
    [{"claim": "x" * 257}, {"amount": Money(10**50)}, {"collection": 2**64}, {"claim": "\udcff"}],
    ids="1234",
)
def test_the_log_refuses_an_event_that_it_could_not_read_back(story, flaw):
    fields = {
        "claim": "c",
        "claimant": "GEN",
        "participant": "A",
        "collection": 1,
        "amount": Money(1),
    }
    with story.log.transaction(), raising("unstorable_event", Unstorable):
        story.log.add(
            [
                ("operator", OperatorActed("a", "b")),
                ("plan/c", InstallmentCollected(**fields | flaw)),
            ]
        )
    assert story.log.head().position == 0


def test_the_log_refuses_a_fact_that_it_could_not_read_back(story):
    with story.log.transaction(), raising("unstorable_event", Unstorable) as caught:
        story.log.add([("fact/tbill.published/", FactRecorded(1, "wesm.tbill.published", b"{}"))])
    assert "`effective`" in caught.value.diagnostic.detail


def test_a_lump_sum_that_is_credited_after_2099_is_harmless(story, tmp_path):
    story.open().close("2025-01")
    lump = {"participant": "A", "received": "2099-12-31"}
    story.send("lump_sum.received", **lump, amount="1.00", consumption_rows=1)
    story.send(
        "consumption.recorded", **lump, rows=[{"customer": "c", "period": "2025-06", "kwh": "1"}]
    )
    assert story.published("lump_sum.redistributed")[0]["credits"] == {"2100-02": "1.00"}
    assert story.close("2025-02", "4.00") == {"A rebate": "3.00", "B rebate": "1.00"}
    assert rebuild(story.log) and story.status() and mirrored(story, tmp_path)


@pytest.mark.parametrize("end", ["2099-12-31T23:55:00-12:00", "2000-01-01T00:00:00+14:00"])
def test_an_instant_that_is_outside_the_years_only_in_manila_is_harmless(story, end):
    story.open().plant()
    intervals = {"first_interval": end, "last_interval": end}
    story.send("intervention.declared", regions=["LUZON"], **intervals, revision=1)
    story.send("administered_price.supplied", resource="g", price="1", **intervals)
    story.send("resource.registered", resource="x", participant="A", region="LUZON", until=end)
    story.send(
        "readings.recorded",
        rows=[{"resource": "g", "interval_end": end, "mwh": "1"}],
        revision=2**62,
    )
    story.trade("2025-01-03T10:05", price="10", g="1", a="-1")
    assert story.final("2025-01", allow_gaps=True) == {"GEN energy": "10.00", "A energy": "-10.00"}
    assert story.status()


def test_the_last_period_settles_with_installments_and_deadlines_beyond_it(story, tmp_path):
    story.open("2099-11").plant()
    story.approve("C-1", "40000.00", period="2099-09", date="2099-10-20")
    claim = {"claimant": "GEN", "category": "intervention", "period": "2099-11", "resources": ["g"]}
    story.close("2099-11", "4.00")
    story.send("claim.filed", claim="C-2", date="2099-12-30", **claim)
    story.send("claim.documented", claim="C-2", date="2099-12-31")
    story.send(
        "lump_sum.received",
        participant="DWS",
        received="2099-12-31",
        amount="1.00",
        lrcc={"A": "1"},
    )
    assert story.close("2099-12", on="2099-12-31")["A installment C-1"] == "-10000.00"
    story.surplus("2099-12", "8.00", revision=1)
    assert story.request("2099-12", "adjustment", on="2099-12-31").state == "done"
    assert story.request("2099-11", "restatement", on="2099-12-31", reason="a test").state == "done"
    assert (
        story.status("2099-12-31")
        and story.claim("C-2", "2099-12-31")
        and mirrored(story, tmp_path)
    )


def test_the_first_period_settles(story):
    story.open("2000-01", tbill=None).send(
        "settings.changed", from_period="2000-01", retention_percent="0"
    )
    assert story.close("2000-01", "4.00") == {"A rebate": "3.00", "B rebate": "1.00"}
    assert story.status("2000-01-01")


def test_the_longest_ids_and_sums_beyond_the_largest_amount_are_stored_and_mirrored(
    story, tmp_path
):
    story.open(balance=MOST, tbill="100").send(
        "participant.registered", participant=LONGEST, role="du"
    )
    story.approve(LONGEST, MOST, {LONGEST: "1"}, claimant=LONGEST)
    assert (
        story.close("2025-01", MOST, {LONGEST: MOST})[f"{LONGEST} rebate"] == "1999999999999999.98"
    )
    story.send(
        "payment.received", payment=LONGEST, participant=LONGEST, date="2025-02-20", amount=MOST
    )
    assert story.status() and mirrored(story, tmp_path)
