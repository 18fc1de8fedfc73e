"""Who approved the runs behind a statement."""

from collections.abc import Iterable

from ledger.checks.records import approvals_of
from ledger.domain.billing_period import Run
from ledger.store.log import Log


def approved_by(log: Log, runs: Iterable[Run], with_reasons: bool = True) -> list[str]:
    firsts = {
        run.known.position: run for run in reversed([*runs])
    }  # a restatement has one for each period
    return [
        f"{approval.by} approved the run of {run.period} dated {run.requested}"
        + (f": {approval.reason}" if approval.reason and with_reasons else "")
        for run in reversed(firsts.values())
        for approval in approvals_of(log, run)
    ]
