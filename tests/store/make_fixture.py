"""Writes a small store of today's format, with every kind of event: `python -m
tests.store.make_fixture`.

Run it when the format changes, and with `--again` until that is released. The fixtures of earlier
formats stay.
"""

import json
import lzma
import sys
import tempfile
from datetime import date
from pathlib import Path

import polars as pl

from ledger import Ledger
from ledger.messages.inbound import parse, record_of
from ledger.messages.origin import Origin
from ledger.rules.money import Money
from ledger.runner import process_requests
from ledger.settlement.facts.intake import ingest
from ledger.settlement.passing_on.lump_sum_file import LumpSumWithRows, store_and_redistribute
from ledger.store.bodies import BODIES
from ledger.store.formats import FORMAT
from ledger.store.log import Log
from ledger.store.merging import BLOCKS_PER_MERGE
from ledger.store.records import OperatorActed
from tests.settlement.scenario import Scenario

FORMATS = Path(__file__).parent / "formats"


def tell(story):
    story.open(
        "2025-01", balance="4000.00", retain=True, past_surplus={"2024-12": "50000.00"}
    ).plant()
    story.refusal("tbill.published", effective="2025-01-01", percent="NaN")
    story.approve("UP-1", "40000.00", {"A": "3", "B": "1"})
    story.send("distribution.deferred", period="2025-01")
    story.request("2025-01")  # held until its surplus comes
    story.surplus("2025-01", "9000.00")

    end = "2025-02-20T14:00:00+08:00"
    story.trade("2025-02-13T14:00", price="3000", g="10", a="-9")
    story.rows(
        "prices.published",
        "2025-02-13T14:00",
        1,
        a={"price": "3600", "loss": "600", "ex_ante": "3500"},
    )
    story.trade(end[:16], g="10", a="-8", b="-2")
    story.send(
        "contracts.declared", rows=[{"seller": "g", "buyer": "a", "interval_end": end, "mwh": "1"}]
    )
    story.send(
        "intervention.declared", regions=["LUZON", "VISAYAS"], first_interval=end, last_interval=end
    )
    story.rows("dispatch.recorded", "2025-02-20T13:55", g={"target": "120"})
    story.rows("dispatch.recorded", end[:16], g={"target": "120"})
    for n in range(BLOCKS_PER_MERGE):  # enough commits for their blocks to be merged
        story.trade(f"2025-02-21T{10 + n // 12}:{n % 12 * 5:02}", g="1", b="-1")
    story.request("2025-02", "preliminary", allow_gaps=True)
    story.final("2025-02", allow_gaps=True)

    claim = {"claimant": "GEN", "category": "intervention", "period": "2025-02", "resources": ["g"]}
    story.send("claim.filed", claim="IN-1", date="2025-03-14", **claim)
    story.send("claim.documented", claim="IN-1", date="2025-03-17")
    story.send("claim.decided", claim="IN-1", date="2025-03-20", approved=True, cost_per_mwh="5000")
    story.send(
        "payment.received", payment="P-1", participant="A", date="2025-03-20", amount="1000.00"
    )
    story.retract(story.surplus("2025-01", "1.00", revision=2))
    story.surplus("2025-01", "9400.00", revision=1)
    story.adjust("2025-01")
    story.send("distribution.released", period="2025-01", date="2025-04-01")
    story.close("2025-03", "7000.00")
    story.close("2025-04", "-500.00")
    correct_the_past(story)
    meter_review_and_allocate(story)
    approve_over_kafka(story)

    kwh = pl.DataFrame(
        {"customer": ["007", "08"], "period": "2024-12", "kwh": [10**6, 2 * 10**6], "line": [2, 3]}
    )
    lump_sum = LumpSumWithRows("A", Money(10000), date(2025, 5, 2), 0, [kwh], "kwh.csv")
    store_and_redistribute(story.log, lump_sum, lambda *credits: None)
    with story.log.transaction():
        story.log.add([("operator", OperatorActed("restore", "from monday.db, up to position 1"))])


def correct_the_past(story):
    story.surplus("2025-03", "7400.00", revision=1)
    assert (
        story.request("2025-03", "restatement", on="2025-05-20", reason="a mistyped surplus").state
        == "done"
    )
    assert story.request("2025-04", on="2025-05-28", revision=1).state == "done"  # its date


def meter_review_and_allocate(story):
    for participant in ("A", "B", "C", "GEN"):
        status = {
            "income_tax_holiday": False,
            "non_vatable": False,
            "zero_rated": participant == "B",
        }
        story.send("tax_status.declared", participant=participant, withholding_agent=True, **status)
    story.send("settings.changed", from_period="2025-05", review="always", allocation="pro_rata")
    end = "2025-05-05T15:00:00+08:00"
    for minute in range(5, 65, 5):
        at = f"2025-05-05T{14 + minute // 60}:{minute % 60:02}"
        story.rows("prices.published", at, **{name: {"price": "2000"} for name in "gab"})
    story.rows("readings.recorded", end[:16], g={"mwh": "12", "minutes": 60})
    story.send("meter.registered", meter="m-a", resource="a")
    channels = {"delivered_kwh": "11000", "received_kwh": "5", "estimated": True}
    story.send(
        "meter_data.recorded",
        rows=[{"meter": "m-a", "interval_end": end, "minutes": 60, **channels}],
    )
    contract = {
        "seller": "g",
        "buyer_participant": "A",
        "reference": "b",
        "mwh": "6",
        "minutes": 60,
    }
    story.send("contracts.declared", rows=[{"interval_end": end, **contract}])
    assert story.request("2025-05", allow_gaps=True).state == "held"
    finding = story.outcomes[-1].findings[0]
    story.text("accept", "2025-05", finding.id, "--by", "An Officer", "--reason", "it is known")
    story.text("approve", "2025-05", "--by", "An Officer", "--reason", "the gaps are known")
    story.send("settings.changed", from_period="2025-06", review="none", allocation="off")


def approve_over_kafka(story):
    data = {"period": "2025-06", "digest": "0" * 16, "by": "An Officer"}
    origin = Origin("wesm.runs/0", 0, "runs")
    (approval,) = parse([record_of("wesm.settlement.approved", data, "officer", "late", origin)])
    approval.cut = {}
    ingest(story.log, [approval])
    process_requests(story.log)


def main():
    target = FORMATS / f"{FORMAT}.db.xz"
    assert "--again" in sys.argv or not target.exists(), (
        f"{target} is kept; a released format needs a new number"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ledger.db")
        with Log.open(str(path), create=True) as log:
            tell(Scenario(log, str(path)))
            topics = {row.topic for row in log.scan()}
        assert not (
            unused := {topic for topic in BODIES if not topic.startswith("snapshot.")} - topics
        ), unused
        FORMATS.mkdir(exist_ok=True)
        target.write_bytes(lzma.compress(path.read_bytes()))
        with Ledger(path, read_only=True) as ledger:
            issued = {row["period"]: ledger.statement(row["period"]) for row in ledger.pool()}
        (FORMATS / f"{FORMAT}.json").write_text(json.dumps(issued, indent=1) + "\n")


if __name__ == "__main__":
    main()
