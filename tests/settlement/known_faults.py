"""Loads the inputs in `faults/`, which release 0.2.0 got wrong.

Each `.db.xz` file there is the store that release 0.2.0 made by importing the `.jsonl` file of the
same name.
"""

import json
import lzma
from contextlib import contextmanager
from pathlib import Path

from ledger.store.log import Log
from tests.settlement.scenario import Scenario
from tests.support import feed

FAULTS = Path(__file__).parent / "faults"


def import_fault(story, name, **settings):
    """Feed a fault's messages to a ledger, adding `settings` to its settings message."""
    lines = (FAULTS / f"{name}.jsonl").read_text("utf-8").splitlines()
    messages = [json.loads(line) for line in lines]
    for message in messages:
        if message["type"] == "wesm.settings.changed":
            message["data"] |= settings
    refusals, outcomes = feed(story.log, *messages)
    assert refusals == []
    assert {outcome.state for outcome in outcomes} == {"done"}
    return story


@contextmanager
def open_old_store(name, path):
    """Unpack the store in which release 0.2.0 met a fault, and yield a scenario that uses it."""
    Path(path).write_bytes(lzma.decompress((FAULTS / f"{name}.db.xz").read_bytes()))
    with Log.open(path) as log:
        yield Scenario(log, path)
