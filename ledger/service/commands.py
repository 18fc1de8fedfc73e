"""Transitional: the old entry points, until the tests that use them are free to edit."""

from collections.abc import Callable
from datetime import date

from ledger.messages.facts import PoolOpened, RunKind, SettlementApproved
from ledger.runner import RunOutcome
from ledger.service import facts, review, runs
from ledger.service.store import Store
from ledger.settlement.runs.posting import Posted
from ledger.store.log import Log


def open_pool(log: Log, opened: PoolOpened) -> list[RunOutcome]:
    return facts.open_pool(
        Store.from_log(log), opened.period, balance=str(opened.balance), revision=opened.revision
    ).runs


def settle(
    log: Log,
    period: str,
    run: RunKind,
    issued: date | None,
    allow_gaps: bool,
    warn: Callable[[str], None] = lambda finding: None,
) -> Posted:
    request = runs.build_request(period, run, date=issued, allow_gaps=allow_gaps)
    result = runs.settle(Store.from_log(log), request)
    for finding in result.findings:
        warn(f"finding: {finding}")
    return result.posted


def approve(
    log: Log, period: str, by: str, reason: str | None, digest: str | None
) -> tuple[SettlementApproved, list[RunOutcome]]:
    result = review.approve(Store.from_log(log), period, by, reason=reason, digest=digest)
    return result.approval, result.runs


def retract(log: Log, source: str, id: str, reason: str | None) -> tuple[str, list[RunOutcome]]:
    result = facts.retract(Store.from_log(log), source, id, reason)
    return result.retraction.id, result.runs
