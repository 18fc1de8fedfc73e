"""The example consumer, on what the service publishes."""

import json
import subprocess
import sys
from pathlib import Path

from consumers import embedded
from tests.settlement.allocation.market import settled
from tests.support import command

EXAMPLE = Path(__file__).parents[2] / "examples" / "invoicing.py"


def test_it_writes_each_invoice_once_and_cancels_a_document_that_is_replaced(story, tmp_path):
    settled(story).send("tax_status.declared", participant="A", revision=1)
    story.adjust("2025-01")
    with embedded.broker(tmp_path / "broker") as address:
        command("run", "--until-idle", "--db", story.path, "--kafka", address, program="wesm-kafka")
        arguments = [sys.executable, EXAMPLE, "--allocations", "--until-idle", "--kafka", address]
        printed = subprocess.check_output(arguments, text=True, timeout=120)
    written = [json.loads(line) for line in printed.splitlines()]
    assert len(written) == 13 and written[6] == {"cancel": "2025-01-D01-1"}
    names = ("document", "due_date", "seller", "buyer", "amount", "vat", "ewt", "total")
    assert [[written[n][name] for name in names] for n in (0, 7)] == [
        ["2025-01-D01-1", "2025-02-25", "GEN", "A", "3000.00", "360.00", "60.00", "3300.00"],
        ["2025-01-D01-2", "2025-02-25", "GEN", "A", "3000.00", "360.00", "0.00", "3360.00"],
    ]
