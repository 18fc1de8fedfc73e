"""A metering publisher: sends a CSV file of `resource,interval_end,mwh`, one message for each interval."""

import argparse
import csv
import sys
from collections import defaultdict
from pathlib import Path

from cloudevents.core.bindings.kafka import to_binary_event
from cloudevents.core.v1.event import CloudEvent
from confluent_kafka import Producer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="Its times need an offset: 2025-03-03T10:05:00+08:00.")
parser.add_argument("--source", default="metering/luzon", help="Names this feed.")
parser.add_argument("--revision", type=int, default=0, help="Higher for a correction.")
parser.add_argument("--kafka", default="localhost:9092")
arguments = parser.parse_args()

intervals = defaultdict(list)
with arguments.file.open(encoding="utf-8-sig", newline="") as file:
    for row in csv.DictReader(file):
        intervals[row["interval_end"]].append(row)  # `mwh` stays text, so no float can round it

failures = []
# With acks=1, a change of leader can lose a record that was acknowledged.
producer = Producer(
    {"bootstrap.servers": arguments.kafka, "acks": "all", "message.timeout.ms": 30_000}
)
for interval, rows in intervals.items():
    attributes = {
        "type": "wesm.readings.recorded",
        "source": arguments.source,
        "id": f"{interval}/{arguments.revision}",  # the same on a retry, so the ledger drops the repeat
        "datacontenttype": "application/json",
    }
    record = to_binary_event(CloudEvent(attributes, {"revision": arguments.revision, "rows": rows}))
    producer.produce(
        "wesm.metering",
        record.value,
        headers=record.headers,
        on_delivery=lambda error, _: error and failures.append(error),
    )
    producer.poll(0)

# Request a run only after this: it is sure to see just what was acknowledged by then, or is in its transaction.
producer.flush()
if failures:
    sys.exit(f"{len(failures)} messages were not delivered ({failures[0].str()}); run this again")
print(f"Published {len(intervals)} messages.")
