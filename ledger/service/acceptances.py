"""The use case that accepts findings, so that they no longer hold a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from ledger.checks.accepting import CurrentFindings, describe_unknown_findings
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.acceptances import AcceptanceDecided
from ledger.errors import LedgerError
from ledger.messages.codec import describe_error
from ledger.messages.facts import FindingAccepted
from ledger.rules.money import Money
from ledger.runner import RunOutcome, process_requests
from ledger.service.arguments import Progress, UsageError, parse_period
from ledger.service.recording import RecordedCommand, record_command
from ledger.service.review import describe_issue_date
from ledger.service.store import Store
from ledger.settlement.facts import acceptance_queue
from ledger.settlement.facts.facts import Facts


@dataclass(frozen=True)
class AcceptedFinding:
    """An acceptance, the amounts at stake that it recorded, and the message that it became."""

    acceptance: FindingAccepted
    pesos_by_period: dict[str, Money | None]
    message: RecordedCommand


@dataclass(frozen=True)
class AcceptResult:
    """The acceptances that were recorded, and their effect.

    Attributes:
        runs: The outcomes of the held runs that the acceptances affected.
        issue_notices: The date of issue of each run that they released.
    """

    accepted: list[AcceptedFinding]
    runs: list[RunOutcome]
    issue_notices: list[Diagnostic]


def build_acceptances(
    period: str,
    finding_ids: Sequence[str],
    *,
    by: str,
    reason: str,
    until: str | None = None,
    keep_date: bool = False,
) -> list[FindingAccepted]:
    """Validate the arguments of `accept` as if they had arrived as messages, one for each id."""
    if not finding_ids:
        hint = f"give the ids that `wesm-ledger check {period}` lists"
        raise UsageError(Diagnostic("missing_finding", "no finding is named", hint=hint))
    fields = {
        "period": parse_period(period),
        "by": by.strip(),
        "reason": reason.strip(),
        "until_period": None if until is None else parse_period(until),
        "keep_date": keep_date,
    }
    distinct_ids = dict.fromkeys(finding_id.strip() for finding_id in finding_ids)
    try:
        return [
            msgspec.convert(fields | {"finding": finding_id}, FindingAccepted)
            for finding_id in distinct_ids
        ]
    except (msgspec.ValidationError, UnicodeError) as error:
        raise UsageError(
            Diagnostic(
                "invalid_acceptance",
                "the acceptance is not valid",
                detail=str(describe_error(error)),
                hint="give a name, a reason, and no last period before the finding's own",
            )
        ) from None


def accept(
    store: Store,
    acceptances: Sequence[FindingAccepted],
    *,
    shown_pesos: Mapping[str, Money | None] | None = None,
    progress: Progress | None = None,
) -> AcceptResult:
    """Record acceptances of one period, and release its run if no new finding is left.

    Nothing is recorded if any of the findings does not exist. `shown_pesos` has, by id, the amounts
    at stake that the officer saw. If it is given, a finding whose amount has changed is refused
    too.
    """
    log = store.open()
    log.require_facts()
    facts = Facts(log)
    amounts_by_id = _find_amounts(facts, acceptances, progress)
    for finding_id, pesos in (shown_pesos or {}).items():
        if pesos not in amounts_by_id[finding_id].values():
            raise LedgerError(_describe_changed_amount(finding_id))
    accepted = []
    with log.transaction():
        for acceptance in acceptances:
            acceptance = replace(acceptance, revision=_find_highest_revision(facts, acceptance))
            amounts = amounts_by_id[acceptance.finding]
            message = record_command(log, acceptance, "accept")
            acceptance_queue.record_decisions(log, [AcceptanceDecided(message.receipt, amounts)])
            accepted.append(AcceptedFinding(acceptance, amounts, message))
    outcomes = process_requests(log, progress=progress)
    notices = [describe_issue_date(outcome) for outcome in outcomes if outcome.state == "done"]
    return AcceptResult(accepted, outcomes, notices)


def _find_amounts(
    facts: Facts, acceptances: Sequence[FindingAccepted], progress: Progress | None
) -> dict[str, dict[str, Money | None]]:
    """Return the amounts at stake by finding and period. Raise LedgerError for an unknown id."""
    period = acceptances[0].period
    findings = CurrentFindings(facts, period, manila_today(), progress)
    amounts_by_id = {
        acceptance.finding: findings.find_amounts(acceptance.finding) for acceptance in acceptances
    }
    unknown_ids = [finding_id for finding_id, amounts in amounts_by_id.items() if not amounts]
    if unknown_ids:
        raise LedgerError(describe_unknown_findings(period, unknown_ids))
    return amounts_by_id


def _describe_changed_amount(finding_id: str) -> Diagnostic:
    return Diagnostic(
        "finding_changed",
        "the amount at stake has changed since the finding was shown",
        "Nothing was accepted.",
        "read the finding again, and accept it if it is still no mistake",
        {"finding": finding_id},
    )


def _find_highest_revision(facts: Facts, acceptance: FindingAccepted) -> int:
    """Return the revision that an acceptance needs so that no earlier message outranks it."""
    earlier = facts.current(FindingAccepted).get(acceptance.key)
    return earlier.fact.revision if earlier else 0
