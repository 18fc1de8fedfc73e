"""What many tests share: building messages, running the commands, and comparing statements."""

import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from ledger.diagnostics import Diagnostic
from ledger.messages.codec import to_builtins
from ledger.messages.inbound import parse
from ledger.messages.origin import Origin, Record, Refusal
from ledger.runner import process_requests
from ledger.settlement.facts.intake import ingest
from tests.consumers.forking import Forked

CASES = Path(__file__).parent / "cases"
CASE_NAMES = sorted(path.stem for path in CASES.glob("*.jsonl"))
_ids = itertools.count(1)


def message(kind, /, id=None, **data):
    """Return a CloudEvent of type `wesm.<kind>`."""
    return {
        "specversion": "1.0",
        "id": id or f"t{next(_ids)}",
        "source": "test",
        "type": f"wesm.{kind}",
        "data": data,
    }


def case(name):
    """Return a case's messages, and its expected final statements by period."""
    messages = [
        json.loads(line) for line in (CASES / f"{name}.jsonl").read_text("utf-8").splitlines()
    ]
    return messages, json.loads((CASES / f"{name}.expected.json").read_text("utf-8"))


def write_messages(path, messages):
    path.write_text("".join(json.dumps(sent) + "\n" for sent in messages), "utf-8")
    return path


def feed(log, *messages, today=None):
    """Ingest messages in order, performing each request, and return the refusals and outcomes."""
    refusals, outcomes, batch = [], [], []
    for line, sent in enumerate(messages, 1):
        batch.append(Record(json.dumps(sent).encode(), Origin("test.jsonl", line)))
        is_sequenced = sent["type"] in ("wesm.settlement.requested", "wesm.finding.accepted")
        if is_sequenced or line == len(messages):
            refusals += ingest(log, parse(batch)).refusals
            outcomes += process_requests(log, today=today)
            batch = []
    return refusals, outcomes


def diagnostics_of(subject):
    """Return the diagnostics of a run's outcome, an exception, a refusal, or a list of any of them.

    What `pytest.raises` yields is accepted too.
    """
    if isinstance(subject, Diagnostic):
        return [subject]
    if isinstance(subject, pytest.ExceptionInfo):
        return diagnostics_of(subject.value)
    if isinstance(subject, Refusal):
        return [subject.problem]
    if hasattr(subject, "diagnostics"):
        return list(subject.diagnostics)
    if hasattr(subject, "diagnostic"):
        return [subject.diagnostic]
    assert not isinstance(subject, str), f"expected a diagnostic, not text: {subject}"
    return [diagnostic for item in subject for diagnostic in diagnostics_of(item)]


def codes(subject):
    """Return the code of each diagnostic in `subject` (see `diagnostics_of`), in order."""
    return [diagnostic.code for diagnostic in diagnostics_of(subject)]


def values_of(subject, code):
    """Return the `values` of the only diagnostic in `subject` that has this code."""
    found = [diagnostic for diagnostic in diagnostics_of(subject) if diagnostic.code == code]
    assert len(found) == 1, f"expected one {code}, but got {codes(subject)}"
    return found[0].values


def figures(statement):
    """Return the part of a statement that the cases fix, with its lines in a set order."""
    statement = to_builtins(statement)
    lines = sorted(statement["lines"], key=lambda line: sorted(line.items()))
    return {**{name: statement[name] for name in ("period", "surplus", "pool")}, "lines": lines}


def command(*arguments, status=0, program="wesm-ledger", **options):
    """Run a command in its own process, and assert its exit status and that it has no traceback."""
    words = [*map(str, arguments)]
    if options.keys() <= {"cwd"}:
        with tempfile.TemporaryDirectory() as folder:
            process = Forked(Path(folder, "errors"), *words, program=program, **options)
            done = subprocess.CompletedProcess(
                words, process.wait(120), process.output, process.file.read_text()
            )
    else:  # an environment or a limit must hold from the interpreter's start
        path = Path(sys.executable).parent / program
        done = subprocess.run(
            [path, *words], capture_output=True, encoding="utf-8", timeout=120, **options
        )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout[-2000:] + done.stderr
    return done
