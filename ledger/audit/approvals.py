"""Says who approved the runs behind a statement, and who accepted their findings."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from ledger.checks.records import approvals_of, review_of
from ledger.domain.billing_period import Run
from ledger.domain.review import Acceptance, Finding
from ledger.rules.calendar import shift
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


def describe_acceptances(log: Log, runs: Iterable[Run], with_details: bool = True) -> list[str]:
    """Return a sentence for each accepted finding of the runs.

    Findings and reasons may name other participants. Without details, only the officer is named.
    """
    sentences = []
    for run in runs:
        for finding in _read_findings(log, run):
            if finding.acceptance and with_details:
                sentences.append(_describe_acceptance(finding, finding.acceptance))
            elif finding.acceptance:
                sentences.append(f"{finding.acceptance.by} accepted a finding of {finding.period}")
    return list(dict.fromkeys(sentences))


def _read_findings(log: Log, run: Run) -> Iterator[Finding]:
    """Yield the findings with which a run was posted, in each period that it settled."""
    while review := review_of(log, run):
        yield from review.findings
        if review.run != "restatement":
            return
        run = replace(run, period=shift(run.period, 1))


def _describe_acceptance(finding: Finding, acceptance: Acceptance) -> str:
    """Say who accepted a finding, at which amount, for how long and why."""
    sentence = f"{acceptance.by} accepted the finding {finding.id} of {finding.period}"
    if finding.subjects:
        sentence += f" about {', '.join(finding.subjects)}"
    if acceptance.pesos:
        sentence += f", with PHP {acceptance.pesos:,} at stake"
    if acceptance.until_period:
        sentence += f", for {acceptance.period} to {acceptance.until_period}"
    return f"{sentence}: {acceptance.reason}"
