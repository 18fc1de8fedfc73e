"""Stores and reads the approvals from Kafka that wait for their turn."""

from collections.abc import Sequence

from ledger.domain.approvals import ApprovalApplied, ApprovalQueued
from ledger.store.log import LATEST, Log

_QUEUED_STREAM = "approvals/queued"
_APPLIED_STREAM = "approvals/applied"


def enqueue(log: Log, approvals: Sequence[ApprovalQueued]) -> None:
    if approvals:
        log.add([(_QUEUED_STREAM, queued) for queued in approvals])


def list_waiting(log: Log, position: int = LATEST) -> list[ApprovalQueued]:
    """Return the approvals that have not had their turn, oldest first."""
    if log.version(_APPLIED_STREAM, position) == log.version(_QUEUED_STREAM, position):
        return []
    applied = {entry.body.receipt for entry in log.stream(_APPLIED_STREAM, position)}
    every_queued = (entry.body for entry in log.stream(_QUEUED_STREAM, position))
    return [queued for queued in every_queued if queued.receipt not in applied]


def record_as_applied(log: Log, queued: ApprovalQueued) -> None:
    """Take an approval off the queue, unless another worker has already done so."""
    with log.transaction():
        if queued in list_waiting(log):
            log.add([(_APPLIED_STREAM, ApprovalApplied(queued.receipt))])
