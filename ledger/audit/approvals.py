"""Says who approved the runs behind a statement."""

from collections.abc import Iterable

from ledger.checks.records import approvals_of
from ledger.domain.billing_period import Run
from ledger.store.log import Log


def describe_approvals(log: Log, runs: Iterable[Run], with_reasons: bool = True) -> list[str]:
    """Return a sentence for each approval of the runs. A reason may name other participants."""
    # A restatement has a `Run` for each of its periods, and they all share one cutoff.
    distinct_runs: dict[int, Run] = {}
    for run in runs:
        distinct_runs.setdefault(run.known.position, run)
    sentences = []
    for run in distinct_runs.values():
        for approval in approvals_of(log, run):
            sentence = f"{approval.by} approved the run of {run.period} dated {run.requested}"
            if approval.reason and with_reasons:
                sentence += f": {approval.reason}"
            sentences.append(sentence)
    return sentences
