"""Stores and reads the acceptances that wait for a decision, and the decisions on them."""

from collections.abc import Iterable, Sequence

from ledger.diagnostics import Diagnostic
from ledger.domain.acceptances import AcceptanceDecided, AcceptanceQueued
from ledger.messages.inbound import record_of, refusal_of
from ledger.messages.origin import Refusal
from ledger.settlement.facts.refusals import record_refusals
from ledger.store.log import LATEST, Log

_QUEUED_STREAM = "acceptances/queued"
DECIDED_STREAM = "acceptances/decided"


def enqueue(log: Log, acceptances: Sequence[AcceptanceQueued]) -> None:
    if acceptances:
        log.add([(_QUEUED_STREAM, queued) for queued in acceptances])


def count_decisions(log: Log) -> int:
    return log.version(DECIDED_STREAM)


def list_waiting(log: Log, position: int = LATEST) -> list[AcceptanceQueued]:
    """Return the acceptances that have no decision yet, oldest first."""
    if log.version(DECIDED_STREAM, position) == log.version(_QUEUED_STREAM, position):
        return []
    decided = {entry.body.receipt for entry in log.stream(DECIDED_STREAM, position)}
    every_queued = (entry.body for entry in log.stream(_QUEUED_STREAM, position))
    return [queued for queued in every_queued if queued.receipt not in decided]


def record_decisions(log: Log, decisions: Iterable[AcceptanceDecided]) -> None:
    log.add([(DECIDED_STREAM, decision) for decision in decisions])


def refuse(log: Log, queued: AcceptanceQueued, problem: Diagnostic) -> None:
    """Take an acceptance off the queue, and list its message among the ledger's refusals."""
    record_decisions(log, [AcceptanceDecided(queued.receipt, refusal=problem)])
    record_refusals(log, [_build_refusal(queued, problem)])


def find_refusals_after(log: Log, decision_count: int) -> dict[int, Refusal]:
    """Return, by receipt, the acceptances refused since the log had this number of decisions."""
    problems = {
        entry.body.receipt: entry.body.refusal
        for entry in log.after_version(DECIDED_STREAM, decision_count, LATEST)
        if entry.body.refusal
    }
    if not problems:
        return {}
    every_queued = (entry.body for entry in log.stream(_QUEUED_STREAM))
    return {
        queued.receipt: _build_refusal(queued, problems[queued.receipt])
        for queued in every_queued
        if queued.receipt in problems
    }


def _build_refusal(queued: AcceptanceQueued, problem: Diagnostic) -> Refusal:
    """Write a queued acceptance as a record again, and refuse that record."""
    acceptance = queued.acceptance
    record = record_of(acceptance.TYPE, acceptance, queued.source, queued.id, queued.origin)
    return refusal_of(record, problem)
