"""Publishes one reading with a plain Kafka client, and none of the ledger's code."""

import argparse
import json
import sys

from confluent_kafka import Producer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kafka", default="localhost:9092")
servers = parser.parse_args().kafka

row = {"resource": "GEN-1", "interval_end": "2025-03-03T10:05:00+08:00", "mwh": "10.5"}
event = {
    "specversion": "1.0",
    "type": "wesm.readings.recorded",
    "source": "metering/plain",
    # A retry must have the same id. A correction needs a new id and a higher revision.
    "id": "GEN-1/2025-03-03T10:05/0",
    "data": {"revision": 0, "rows": [row]},
}

# With acks=1, a change of leader can lose a record that was acknowledged.
producer = Producer({"bootstrap.servers": servers, "acks": "all", "message.timeout.ms": 30_000})
results = []
producer.produce(
    "wesm.metering", json.dumps(event), on_delivery=lambda error, _: results.append(error)
)
producer.flush()
if results != [None]:
    sys.exit(f"The reading was not delivered ({results}). Run this again.")
